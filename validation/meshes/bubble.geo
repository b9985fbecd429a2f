// The right half of Hysing's column, with curved cells of size h on the bubble.
DefineConstant[h = 0.04];
Point(1) = {0.5, 0, 0, h};
Point(2) = {1, 0, 0, 2 * h};
Point(3) = {1, 2, 0, 4 * h};
Point(4) = {0.5, 2, 0, 4 * h};
Point(5) = {0.5, 0.75, 0, h};
Point(6) = {0.75, 0.5, 0, h};
Point(7) = {0.5, 0.25, 0, h};
Point(8) = {0.5, 0.5, 0, h};
For i In {1:4}
  Line(i) = {i, i + 1};
EndFor
Circle(5) = {5, 8, 6};
Circle(6) = {6, 8, 7};
Line(7) = {7, 1};
Line(8) = {7, 5};
Curve Loop(1) = {1:7};
Plane Surface(1) = {1};
Curve Loop(2) = {5, 6, 8};
Plane Surface(2) = {2};
Mesh.ElementOrder = 2;

Physical Curve("ends") = {1, 3};
Physical Curve("sides") = {2, 4, 7, 8};
Physical Curve("interface") = {5, 6};
Physical Surface("liquid") = {1};
Physical Surface("bubble") = {2};
