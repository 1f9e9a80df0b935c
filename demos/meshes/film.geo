// A film of thickness 1 on a deep substrate. `gmsh -2 film.geo` writes film.msh.
width = 27; depth = 20; fine = 0.55; coarse = 4;
Point(1) = {0, -depth, 0, coarse}; Point(2) = {width, -depth, 0, coarse};
Point(3) = {width, 0, 0, fine};    Point(4) = {0, 0, 0, fine};
Point(5) = {width, 1, 0, fine};    Point(6) = {0, 1, 0, fine};
Line(1) = {1, 2}; Line(2) = {2, 3}; Line(3) = {3, 4}; Line(4) = {4, 1};
Line(5) = {3, 5}; Line(6) = {5, 6}; Line(7) = {6, 4};
Curve Loop(1) = {1, 2, 3, 4};  Plane Surface(1) = {1};
Curve Loop(2) = {-3, 5, 6, 7}; Plane Surface(2) = {2};
Physical Surface("substrate", 1) = {1};
Physical Surface("film", 2) = {2};
Physical Curve("ends", 3) = {2, 4, 5, 7};
Physical Curve("base", 4) = {1};
