// The ring between a front of radius 1 and a far boundary of radius 2.5.
DefineConstant[h = 0.05];
Point(9) = {0, 0, 0};
For i In {1:4}
  Point(i) = {Cos(i * Pi / 2), Sin(i * Pi / 2), 0, h};
  Point(4 + i) = {2.5 * Cos(i * Pi / 2), 2.5 * Sin(i * Pi / 2), 0, 2 * h};
EndFor
For i In {1:4}
  Circle(i) = {i, 9, i % 4 + 1};
  Circle(4 + i) = {4 + i, 9, i % 4 + 5};
EndFor
Curve Loop(1) = {5:8};
Curve Loop(2) = {1:4};
Plane Surface(1) = {1, 2};

Physical Curve("front") = {1:4};
Physical Curve("far") = {5:8};
Physical Surface("liquid") = {1};
