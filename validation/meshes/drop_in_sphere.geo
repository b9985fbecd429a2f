// The section of a unit drop at the centre of a sphere of radius 2, with curved cells.
DefineConstant[h = 0.15];
Point(7) = {0, 0, 0, h};
For r In {1:2}
  Point(3 * r - 2) = {0, -r, 0, r * h};
  Point(3 * r - 1) = {r, 0, 0, r * h};
  Point(3 * r) = {0, r, 0, r * h};
  Circle(2 * r - 1) = {3 * r - 2, 7, 3 * r - 1};
  Circle(2 * r) = {3 * r - 1, 7, 3 * r};
EndFor
Line(5) = {3, 1};
Line(6) = {6, 3};
Line(7) = {1, 4};
Curve Loop(1) = {1, 2, 5};
Curve Loop(2) = {3, 4, 6, -2, -1, 7};
Plane Surface(1) = {1};
Plane Surface(2) = {2};
Mesh.ElementOrder = 2;

Physical Curve("interface") = {1, 2};
Physical Curve("wall") = {3, 4};
Physical Curve("axis") = {5, 6, 7};
Physical Surface("drop") = {1};
Physical Surface("bath") = {2};
