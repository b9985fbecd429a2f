// Three pools of radius 6 mm, 20 mm apart in a row.
SetFactory("OpenCASCADE");
DefineConstant[h = 2.5e-3];
For i In {1:3}
  Disk(i) = {(i - 2) * 20e-3, 0, 0, 6e-3};
EndFor
MeshSize{:} = h;
Mesh.ElementOrder = 2;

Physical Curve("front") = {1:3};
Physical Surface("water") = {1:3};
