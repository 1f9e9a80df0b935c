"""Writes the files in this folder. Needs `pip install gmsh`; they were made with Gmsh 4.15.2.

Each is the unit disc with eight boundary edges, or that disc extruded to height 1.
"""

from pathlib import Path

import gmsh


def write(name, dim, order, boxes=False, version=4.1, binary=True, parts=0, **options):
    gmsh.initialize()
    settings = {"MshFileVersion": version, "Binary": binary, "MeshSizeMin": 1, **options}
    for key, value in settings.items():
        gmsh.option.setNumber(f"Mesh.{key}", value)
    model, geo = gmsh.model, gmsh.model.geo
    centre = geo.addPoint(0, 0, 0)
    corners = [geo.addPoint(x, y, 0) for x, y in [(1, 0), (0, 1), (-1, 0), (0, -1)]]
    arcs = [geo.addCircleArc(corners[i], centre, corners[(i + 1) % 4]) for i in range(4)]
    domain = geo.addPlaneSurface([geo.addCurveLoop(arcs)])
    for arc in arcs:
        geo.mesh.setTransfiniteCurve(arc, 3)
    if boxes:
        geo.mesh.setTransfiniteSurface(domain)
        geo.mesh.setRecombine(2, domain)
    sides = arcs
    if dim == 3:
        made = geo.extrude([(2, domain)], 0, 0, 1, [1], recombine=boxes)
        domain, sides = made[1][1], [tag for _, tag in made[2:]]
    geo.synchronize()
    model.addPhysicalGroup(dim, [domain], 1, "domain")
    model.addPhysicalGroup(dim, [domain], 2)
    model.addPhysicalGroup(dim - 1, sides, 1, "wall")
    model.addPhysicalGroup(dim - 1, sides[:2], 2, "côté nord")
    model.addPhysicalGroup(dim - 1, [sides[0], -sides[3]], 3)
    model.mesh.generate(dim)
    model.mesh.setOrder(order)
    if parts:
        model.mesh.partition(parts)
    gmsh.write(str(Path(__file__).with_name(f"{name}.msh")))
    gmsh.finalize()


if __name__ == "__main__":
    write("triangle6_22_ascii", 2, 2, version=2.2, binary=False)
    write("triangle6_22_binary", 2, 2, version=2.2)
    write("triangle6_41_ascii", 2, 2, binary=False)
    write("triangle6_41_binary", 2, 2)
    write("triangle6_save_all", 2, 2, SaveAll=1, SaveParametric=1)
    write("triangle6_partitioned", 2, 2, parts=2)
    write("triangle10", 2, 3)
    write("quadrilateral9", 2, 2, boxes=True)
    write("quadrilateral8", 2, 2, boxes=True, SecondOrderIncomplete=1)
    write("tetrahedron10", 3, 2)
    write("tetrahedron20", 3, 3, version=2.2)
    write("hexahedron27", 3, 2, boxes=True)
    write("hexahedron20", 3, 2, boxes=True, SecondOrderIncomplete=1)
