// The files beside this one, from Gmsh 4.15:
//   gmsh -3 block.geo -o text-4.msh -save_all
//   gmsh -3 block.geo -o binary-4.msh -save_all -bin -order 2
//   gmsh -3 block.geo -o text-2.msh -format msh22
SetFactory("OpenCASCADE");
Box(1) = {0, 0, 0, 1, 2, 3};
Recombine Surface{6};
Physical Volume("lid", 1) = {1};
Physical Surface("lid", 1) = {6};
Physical Surface("ends", 2) = {5, 6};
Physical Surface(7) = {1:5};
Physical Curve("rim", 2) = {1};
MeshSize{:} = 5;
