// A ball between two thin plates, in meters: gmsh -2 electrodes.geo
SetFactory("OpenCASCADE");
Box(1) = {-0.02, -0.02, -0.0102, 0.04, 0.04, 0.0002};
Box(2) = {-0.02, -0.02, 0.01, 0.04, 0.04, 0.0002};
Sphere(3) = {0, 0, 0.002, 0.006};
Physical Surface("bottom") = {1:6};
Physical Surface("top") = {7:12};
Physical Surface("ball") = {13};
Mesh.MeshSizeMax = 0.003;
Mesh.MeshSizeFromCurvature = 24;
