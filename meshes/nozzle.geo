// The section of a round nozzle, 25 µm in radius and 75 µm long. Its meniscus is the flat top.
DefineConstant[h = 4e-6];
radius = 25e-6;
length = 75e-6;

Point(1) = {0, -length, 0, 3 * h};
Point(2) = {radius, -length, 0, 2 * h};
Point(3) = {radius, 0, 0, h};
Point(4) = {0, 0, 0, h};
For i In {1:4}
  Line(i) = {i, i % 4 + 1};
EndFor
Curve Loop(1) = {1:4};
Plane Surface(1) = {1};
Mesh.ElementOrder = 2;

Physical Curve("chamber") = {1};
Physical Curve("wall") = {2};
Physical Curve("meniscus") = {3};
Physical Curve("axis") = {4};
Physical Surface("ink") = {1};
