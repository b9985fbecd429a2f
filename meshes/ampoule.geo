// The section of an ampoule 76 mm wide and 100 mm high, with 20 mm of crystal on its bottom.
DefineConstant[h = 0.006];
radius = 0.038;
front = 0.02;
height = 0.1;

Point(1) = {0, 0, 0, 1.5 * h};
Point(2) = {radius, 0, 0, 1.5 * h};
Point(3) = {radius, front, 0, 0.7 * h};
Point(4) = {radius, height, 0, 1.5 * h};
Point(5) = {0, height, 0, 2 * h};
Point(6) = {0, front, 0, h};
For i In {1:6}
  Line(i) = {i, i % 6 + 1};
EndFor
Line(7) = {6, 3};
Curve Loop(1) = {1, 2, -7, 6};
Curve Loop(2) = {7, 3, 4, 5};
Plane Surface(1) = {1};
Plane Surface(2) = {2};
Mesh.ElementOrder = 2;

Physical Curve("bottom") = {1};
Physical Curve("side") = {2, 3};
Physical Curve("top") = {4};
Physical Curve("axis") = {5, 6};
Physical Curve("front") = {7};
Physical Surface("solid") = {1};
Physical Surface("liquid") = {2};
