"""A Gmsh file with two materials."""

from mpi4py import MPI

from lagfem.meshes.gmsh_model import gmsh_model


def layered_slab(path, h=0.04):
    """Write [0, 1] × [0, 0.2], with "clay" in 0.45 < x < 0.55 and "sand" beside it."""
    if MPI.COMM_WORLD.rank == 0:
        with gmsh_model() as gmsh:
            occ, model = gmsh.model.occ, gmsh.model
            parts = [(0, 0.45), (0.45, 0.1), (0.55, 0.45)]
            strips = [(2, occ.addRectangle(start, 0, 0, width, 0.2)) for start, width in parts]
            occ.fragment(strips[:1], strips[1:])
            occ.synchronize()
            model.addPhysicalGroup(2, [1, 3], 1, "sand")
            model.addPhysicalGroup(2, [2], 2, "clay")
            for x, name in enumerate(("inlet", "outlet")):
                lines = model.getEntitiesInBoundingBox(x - 0.01, -1, -1, x + 0.01, 1, 1, 1)
                model.addPhysicalGroup(1, [tag for _, tag in lines], 11 + x, name)
            gmsh.option.setNumber("Mesh.MeshSizeMax", h)
            model.mesh.generate(2)
            gmsh.write(str(path))
    MPI.COMM_WORLD.barrier()
    return path
