"""Makes test meshes with Gmsh itself."""

import gmsh


def write_gmsh(
    path, shape="disk", size=0.25, groups="all", stray=False, periodic=False, view=False, **options
):
    """`groups` is "all", "none", "boundary" or, for a square, "sides".

    `options` are Gmsh's Mesh.* settings.
    """
    gmsh.initialize(["gmsh"], readConfigFiles=False, interruptible=False)
    try:
        for name, value in {"MeshSizeMin": size, "MeshSizeMax": size, **options}.items():
            gmsh.option.setNumber(f"Mesh.{name}", value)
        gmsh.option.setNumber("General.Terminal", 0)
        cad, dimension = gmsh.model.occ, 3 if shape in ("cube", "bricks") else 2
        if shape == "disk":
            cad.addDisk(0, 0, 0, 1, 1)
        elif shape == "square":
            cad.addRectangle(0, 0, 0, 1, 1)
        else:
            cad.addBox(0, 0, 0, 1, 1, 1)
        cad.synchronize()
        sides = [tag for _, tag in gmsh.model.getEntities(dimension - 1)]
        if shape == "bricks":
            gmsh.model.mesh.setTransfiniteAutomatic()
        if periodic:  # the square's right side is its left one, shifted
            gmsh.model.mesh.setPeriodic(1, [2], [4], [1, 0, 0, 1, 0, 1, 0, 0, 0, 0, 1, 0, 0, 0, 0, 1])
        if stray:
            line = cad.addLine(cad.addPoint(-0.3, 0.1, 0), cad.addPoint(2, 0.2, 0))
            cad.synchronize()
            gmsh.model.addPhysicalGroup(1, [line], 99)
        if groups == "sides":  # with the ids of a box
            for side, marker in zip(sides, (3, 2, 4, 1)):
                gmsh.model.addPhysicalGroup(1, [side], marker)
        elif groups != "none":
            gmsh.model.addPhysicalGroup(dimension - 1, sides[:1], 7, "inlet")
            gmsh.model.addPhysicalGroup(dimension - 1, sides, 8)
        if groups in ("all", "sides"):
            gmsh.model.addPhysicalGroup(dimension, [1], 1, "tissue")
            gmsh.model.addPhysicalGroup(dimension, [1], 2)
        gmsh.model.mesh.generate(dimension)
        gmsh.write(str(path))
        if view:
            cells = gmsh.model.mesh.getElements(dimension)[1][0]
            data = gmsh.view.add("measured")
            gmsh.view.addHomogeneousModelData(data, 0, "", "ElementData", cells, [1.0] * len(cells))
            gmsh.option.setNumber("PostProcessing.SaveMesh", 0)
            gmsh.view.write(data, str(path), append=True)
    finally:
        gmsh.finalize()
    return path
