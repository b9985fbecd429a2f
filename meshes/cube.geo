// The cube [-0.3, 0.3]^3, whose whole boundary is free.
DefineConstant[h = 0.075];
SetFactory("OpenCASCADE");
r = 0.3;

// A tetrahedron with two faces on the boundary flattens as the cube rounds off. Meshing the six
// pyramids between the centre and the faces leaves none.
Point(1) = {r, -r, -r};
Point(2) = {r, r, -r};
Point(3) = {r, r, r};
Point(4) = {r, -r, r};
Point(5) = {0, 0, 0};
For i In {1:4}
  Line(i) = {i, i % 4 + 1};
  Line(4 + i) = {i, 5};
EndFor
Curve Loop(1) = {1:4};
Plane Surface(5) = {1};
For i In {1:4}
  Curve Loop(10 * i) = {i, 5 + i % 4, -(4 + i)};
  Plane Surface(i) = {10 * i};
EndFor
Surface Loop(1) = {1:5};
Volume(1) = {1};

For i In {1:3}
  Rotate {{0, 0, 1}, {0, 0, 0}, i * Pi / 2} { Duplicata { Volume{1}; } }
EndFor
For i In {-1:1:2}
  Rotate {{0, 1, 0}, {0, 0, 0}, i * Pi / 2} { Duplicata { Volume{1}; } }
EndFor
Coherence;
MeshSize{:} = h;

Physical Surface("front") = Abs(CombinedBoundary { Volume{:}; });
Physical Volume("domain") = Volume{:};
