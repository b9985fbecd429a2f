// The unit disc, with curved cells.
DefineConstant[h = 0.2];
SetFactory("OpenCASCADE");
Disk(1) = {0, 0, 0, 1};
Transfinite Curve{1} = 4 * Round(Pi / 2 / h) + 1;  // A node at each end of both axes.
Mesh.MeshSizeMax = h;
Mesh.ElementOrder = 2;

Physical Curve("surface") = {1};
Physical Surface("liquid") = {1};
