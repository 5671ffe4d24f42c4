# What the machine has and lacks. Sourced by .ci/setup and .ci/run.

# Is "$1" a Python that the wheels fit? The shim of an unselected pyenv version fails here.
is_recent() {
    "$1" -c 'import sys; sys.exit(sys.version_info < (3, 12) or "t" in sys.abiflags)' &>/dev/null
}

has_venv() {
    "$1" -c 'import ensurepip, venv' &>/dev/null
}

has_headers() {
    [[ -f $("$1" -c 'import sysconfig; print(sysconfig.get_path("include"))')/Python.h ]]
}

# Print the interpreters to try. The versions that constraints.txt is known to suit come first.
python_candidates() {
    if [[ -n ${PYTHON:-} ]]; then
        echo "$PYTHON"
        return
    fi
    local name
    for name in python3.13 python3.12 python3 python3.14 python; do
        type -aP "$name" || true
        printf '%s\n' \
            "${PYENV_ROOT:-${HOME:-}/.pyenv}"/versions/*/bin/"$name" \
            "${XDG_DATA_HOME:-${HOME:-}/.local/share}"/uv/python/*/bin/"$name" \
            {/usr/local,/usr,/opt/conda}/bin/"$name"
    done
}

# Print a recent Python, if possible one that needs no further packages.
find_python() {
    local candidates candidate incomplete=""
    mapfile -t candidates < <(python_candidates)
    for candidate in "${candidates[@]}"; do
        is_recent "$candidate" || continue
        if has_venv "$candidate" && has_headers "$candidate"; then
            echo "$candidate"
            return
        fi
        incomplete=${incomplete:-$candidate}
    done
    [[ -n $incomplete ]] && echo "$incomplete"
}

# Print the Debian packages that are missing, given the Python that will be used.
missing_packages() {
    local python=$1 version libraries library package
    version=$("$python" -c 'import sys; print("%d.%d" % sys.version_info[:2])')
    has_venv "$python" || echo "python$version-venv"
    # Forms are compiled as C extensions at run time.
    has_headers "$python" || echo "python$version-dev"
    type -P gcc >/dev/null || [[ -n ${CC:-} ]] || printf '%s\n' gcc libc6-dev

    # Without a list of libraries, leave it to the imports at the end of the set-up.
    libraries=$(PATH=$PATH:/sbin:/usr/sbin ldconfig -p 2>/dev/null) || return 0
    libraries+=$(IFS=:; for folder in ${LD_LIBRARY_PATH:-}; do ls "$folder" 2>/dev/null || :; done)
    # Gmsh links to all but the last two, with which PyVista draws off screen.
    while read -r library package; do
        [[ $libraries =~ $library ]] || echo "$package"
    done <<'LIBRARIES'
libGL.so.1 libgl1
libGLU.so.1 libglu1-mesa
libXcursor.so.1 libxcursor1
libXft.so.2 libxft2
libXinerama.so.1 libxinerama1
libgomp.so.1 libgomp1
libEGL.so.1 libegl1
libEGL_(mesa|nvidia).so libegl-mesa0 libgl1-mesa-dri
LIBRARIES
}
