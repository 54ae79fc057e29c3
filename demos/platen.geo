// A steel platen with three cartridge heaters, a ceramic die on top, and a clamp at one end.
// gmsh -2 platen.geo makes platen.msh. The lengths are in metres.
SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 0.24, 0.05};
Rectangle(2) = {0.06, 0.05, 0, 0.15, 0.015};
Disk(3) = {0.07, 0.025, 0, 0.008};
Disk(4) = {0.135, 0.025, 0, 0.008};
Disk(5) = {0.2, 0.025, 0, 0.008};
BooleanFragments{ Surface{1:5}; Delete; }{}

Physical Surface("die") = {2};
Physical Surface("inner heater") = {3};
Physical Surface("middle heater") = {4};
Physical Surface("outer heater") = {5};
Physical Surface("steel") = {6};
clamp() = Curve In BoundingBox{-1e-4, -1e-4, -1, 1e-4, 0.051, 1};
face() = Curve In BoundingBox{0.059, 0.064, -1, 0.211, 0.066, 1};
air() = Abs(CombinedBoundary{ Surface{:}; });
air() -= {clamp(), face()};
Physical Curve("end") = {clamp()};
Physical Curve("face") = {face()};
Physical Curve("air") = {air()};
Mesh.MeshSizeMax = 0.006;
Mesh.MeshSizeFromCurvature = 16;
