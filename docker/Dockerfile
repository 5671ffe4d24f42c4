# From the top of the checkout: docker build --platform linux/amd64 -f docker/Dockerfile -t lagfem .
# The platform is named because Gmsh has no wheel for Linux on ARM.
FROM dolfinx/dolfinx:v0.11.0

# For Gmsh, and for drawing without a display.
RUN apt-get update \
    && apt-get install -y --no-install-recommends \
        libegl1 libegl-mesa0 libgl1 libgl1-mesa-dri libglu1-mesa libxcursor1 libxft2 libxinerama1 \
    && rm -rf /var/lib/apt/lists/*

COPY pyproject.toml README.md LICENSE /opt/lagfem/
COPY lagfem /opt/lagfem/lagfem
# Without the extra "wheels", so that the image's own DOLFINx, PETSc and MPI stay.
RUN python3 -m pip install --no-cache-dir /opt/lagfem

ENV OMP_NUM_THREADS=1
WORKDIR /data
CMD ["lagfem", "--help"]
