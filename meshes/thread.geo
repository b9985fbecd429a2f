// The section of half a wave of a thread, 50 µm in radius. The wave number is 0.7 over that.
DefineConstant[h = 14e-6];
radius = 50e-6;
length = Pi * radius / 0.7;

Point(1) = {0, 0, 0, h};
Point(2) = {radius, 0, 0, h};
Point(3) = {radius, length, 0, h};
Point(4) = {0, length, 0, h};
For i In {1:4}
  Line(i) = {i, i % 4 + 1};
EndFor
Curve Loop(1) = {1:4};
Plane Surface(1) = {1};
Mesh.ElementOrder = 2;

Physical Curve("ends") = {1, 3};
Physical Curve("surface") = {2};
Physical Curve("axis") = {4};
Physical Surface("ink") = {1};
