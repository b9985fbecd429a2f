// Half of a mould, 1 wide and 0.5 high, with a solid layer of 0.1 on its bottom.
DefineConstant[h = 0.04];

Point(1) = {0, 0, 0, h};
Point(2) = {1, 0, 0, h};
Point(3) = {1, 0.1, 0, h};
Point(4) = {1, 0.5, 0, h};
Point(5) = {0, 0.5, 0, h};
Point(6) = {0, 0.1, 0, h};
For i In {1:6}
  Line(i) = {i, i % 6 + 1};
EndFor
Line(7) = {6, 3};
Curve Loop(1) = {1, 2, -7, 6};
Curve Loop(2) = {7, 3, 4, 5};
Plane Surface(1) = {1};
Plane Surface(2) = {2};

Physical Curve("bottom") = {1};
Physical Curve("side") = {2, 3};
Physical Curve("top") = {4};
Physical Curve("centre") = {5, 6};
Physical Curve("front") = {7};
Physical Surface("solid") = {1};
Physical Surface("liquid") = {2};
