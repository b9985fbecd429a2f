// The section of half a unit drop: a quarter of the disc, with curved cells.
DefineConstant[h = 0.15];
Point(1) = {0, 0, 0, h};
Point(2) = {1, 0, 0, h};
Point(3) = {0, 1, 0, h};
Line(1) = {1, 2};
Circle(2) = {2, 1, 3};
Line(3) = {3, 1};
Curve Loop(1) = {1:3};
Plane Surface(1) = {1};
Mesh.ElementOrder = 2;

Physical Curve("equator") = {1};
Physical Curve("surface") = {2};
Physical Curve("axis") = {3};
Physical Surface("liquid") = {1};
