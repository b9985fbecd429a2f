// An ellipse of area pi, whose whole boundary is free.
DefineConstant[h = 0.12];
SetFactory("OpenCASCADE");
Disk(1) = {0, 0, 0, 1.25, 0.8};
MeshSize{:} = h;
