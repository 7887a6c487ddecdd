// A hull with a sail, in meters: gmsh -2 submarine.geo -o submarine.stl -bin
SetFactory("OpenCASCADE");
Sphere(1) = {0, 0, 0, 1};
Rotate {{0, 1, 0}, {0, 0, 0}, Pi / 2} { Volume{1}; }
Dilate {{0, 0, 0}, {4, 1, 1}} { Volume{1}; }
Cylinder(2) = {1, 0, 0, 0, 0, 1.7, 0.4};
BooleanUnion{ Volume{1}; Delete; }{ Volume{2}; Delete; }
Mesh.MeshSizeMax = 0.2;
