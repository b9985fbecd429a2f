// An eighth of the shell between a front of radius 1 and a far boundary of radius 2.5.
DefineConstant[h = 0.1];
Point(7) = {0, 0, 0};
For i In {1:3}
  Point(i) = {i == 1, i == 2, i == 3, h};
  Point(3 + i) = {2.5 * (i == 1), 2.5 * (i == 2), 2.5 * (i == 3), 2 * h};
  Line(6 + i) = {i, 3 + i};
EndFor
For i In {1:3}
  Circle(i) = {i, 7, i % 3 + 1};
  Circle(3 + i) = {3 + i, 7, i % 3 + 4};
  Curve Loop(i) = {6 + i, 3 + i, -(7 + i % 3), -i};
  Plane Surface(i) = {i};
EndFor
Curve Loop(4) = {1:3};
Curve Loop(5) = {4:6};
Surface(4) = {4} In Sphere {7};
Surface(5) = {5} In Sphere {7};
Surface Loop(1) = {1:5};
Volume(1) = {1};

Physical Surface("front") = {4};
Physical Surface("far") = {5};
Physical Surface("symmetry") = {1:3};
Physical Volume("liquid") = {1};
