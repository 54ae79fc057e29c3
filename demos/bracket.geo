// A steel bracket with a foam insert, a copper heater and a bolt hole.
// gmsh -2 bracket.geo makes bracket.msh.
SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 2, 1, 0.15};
Disk(2) = {1.6, 0.5, 0, 0.18};
BooleanDifference(3) = { Surface{1}; Delete; }{ Surface{2}; Delete; };
Disk(4) = {0.85, 0.5, 0, 0.3, 0.22};
Rectangle(5) = {0.2, 0.2, 0, 0.15, 0.6};
BooleanFragments{ Surface{3, 4, 5}; Delete; }{}

Physical Surface("foam") = {4};
Physical Surface("copper") = {5};
Physical Surface("steel") = {6};
bolt() = Curve In BoundingBox{1.4, 0.3, -1, 1.8, 0.7, 1};
air() = Abs(CombinedBoundary{ Surface{:}; });
air() -= bolt();
Physical Curve("bolt") = {bolt()};
Physical Curve("air") = {air()};
Mesh.MeshSizeMax = 0.06;
