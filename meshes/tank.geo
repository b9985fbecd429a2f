// An open tank [0, 5]^2 with an inlet on the left, an outlet on the right, and two discs between.
// The paper gives only the size: the openings and the discs are a reconstruction.
DefineConstant[h = 0.2];
r = 0.3;

x[] = {0, 5, 5, 5, 5, 0, 0, 0};
y[] = {0, 0, 0.5, 1.5, 5, 5, 1.5, 0.5};
For i In {1:8}
  Point(i) = {x[i - 1], y[i - 1], 0, h};
EndFor
For i In {1:8}
  Line(i) = {i, i % 8 + 1};
EndFor
Curve Loop(1) = {1:8};

// Each disc is a centre k, and four arcs k + 1 to k + 4.
cx[] = {1.75, 3.25};
cy[] = {1.25, 0.75};
For disc In {0:1}
  k = 10 * (disc + 1);
  Point(k) = {cx[disc], cy[disc], 0, h};
  For i In {1:4}
    Point(k + i) = {cx[disc] + r * Cos(i * Pi / 2), cy[disc] + r * Sin(i * Pi / 2), 0, h};
  EndFor
  For i In {1:4}
    Circle(k + i) = {k + i, k, k + i % 4 + 1};
  EndFor
  Curve Loop(disc + 2) = {k + 1:k + 4};
EndFor
Plane Surface(1) = {1, 2, 3};

Physical Curve("surface") = {5};
Physical Curve("inlet") = {7};
Physical Curve("outlet") = {3};
Physical Curve("walls") = {1, 2, 4, 6, 8, 11:14, 21:24};
Physical Surface("liquid") = {1};
