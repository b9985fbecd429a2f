// The square [-0.3, 0.3]^2, whose whole boundary is free.
DefineConstant[h = 0.03];
r = 0.3;

Point(1) = {-r, -r, 0, h};
Point(2) = {r, -r, 0, h};
Point(3) = {r, r, 0, h};
Point(4) = {-r, r, 0, h};
Point(5) = {0, 0, 0, h};

// A corner held by one triangle flattens as the square rounds off. Meshing the four quarters
// between the diagonals gives each corner two.
For i In {1:4}
  Line(i) = {i, i % 4 + 1};
  Line(4 + i) = {i, 5};
EndFor
For i In {1:4}
  Curve Loop(i) = {i, 5 + i % 4, -(4 + i)};
  Plane Surface(i) = {i};
EndFor

Physical Curve("front") = {1:4};
Physical Surface("domain") = {1:4};
