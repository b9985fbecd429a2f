// The water in an open tank, 1 m wide and 0.5 m deep. The cells have size h at the surface.
DefineConstant[h = 0.1];
width = 1;
depth = 0.5;

Point(1) = {0, -depth, 0, 2.5 * h};
Point(2) = {width, -depth, 0, 2.5 * h};
Point(3) = {width, 0, 0, h};
Point(4) = {0, 0, 0, h};
For i In {1:4}
  Line(i) = {i, i % 4 + 1};
EndFor
Curve Loop(1) = {1:4};
Plane Surface(1) = {1};
Mesh.ElementOrder = 2;

Physical Curve("surface") = {3};
Physical Curve("walls") = {1, 2, 4};
Physical Surface("liquid") = {1};
