// A quarter of the ring between a front of radius 1 and a far boundary of radius 2.5.
DefineConstant[h = 0.05];
Point(1) = {1, 0, 0, h};
Point(2) = {2.5, 0, 0, 2 * h};
Point(3) = {0, 2.5, 0, 2 * h};
Point(4) = {0, 1, 0, h};
Point(5) = {0, 0, 0};
Line(1) = {1, 2};
Circle(2) = {2, 5, 3};
Line(3) = {3, 4};
Circle(4) = {4, 5, 1};
Curve Loop(1) = {1:4};
Plane Surface(1) = {1};

Physical Curve("front") = {4};
Physical Curve("far") = {2};
Physical Curve("symmetry") = {1, 3};
Physical Surface("liquid") = {1};
