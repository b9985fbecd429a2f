// The disc of radius 0.3, whose whole boundary is free.
DefineConstant[h = 0.04];
SetFactory("OpenCASCADE");

Disk(1) = {0, 0, 0, 0.3};
MeshSize{:} = h;

Physical Curve("front") = {1};
Physical Surface("domain") = {1};
