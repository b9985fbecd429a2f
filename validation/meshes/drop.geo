// Half of the unit disc on a floor, with curved cells.
DefineConstant[h = 0.2];
Point(1) = {0, 0, 0, h};
Point(2) = {1, 0, 0, h};
Point(3) = {0, 1, 0, h};
Point(4) = {-1, 0, 0, h};
Circle(1) = {2, 1, 3};
Circle(2) = {3, 1, 4};
Line(3) = {4, 2};
Curve Loop(1) = {1:3};
Plane Surface(1) = {1};
Mesh.ElementOrder = 2;

Physical Curve("surface") = {1, 2};
Physical Curve("floor") = {3};
Physical Surface("liquid") = {1};
