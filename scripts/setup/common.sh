# What scripts/env and the two builds share. Whoever sources it has set `setup` to this folder.

# The exit status of a build that cannot be made here, after which the next route is tried.
NOT_ON_THIS_MACHINE=3

pinned() { sed -n "s/^$1==//p" "$setup/pins.txt"; }

if ((EUID == 0)); then
  export OMPI_ALLOW_RUN_AS_ROOT=1 OMPI_ALLOW_RUN_AS_ROOT_CONFIRM=1
fi

# Put a build's programs first, and hide the user's other PETSc and Python packages from them.
activate() {
  export PATH="$1/bin:$PATH" PYTHONNOUSERSITE=1 PIP_USER=0
  unset PETSC_DIR PETSC_ARCH SLEPC_DIR PYTHONHOME VIRTUAL_ENV
  if [[ -d $1/conda-meta ]]; then
    export PETSC_DIR=$1 SLEPC_DIR=$1
    # Under conda's own name, PyOP2 does not recognise the compiler, and compiles without optimisation.
    export OMPI_CC=gcc OMPI_CXX=g++
  else
    export VIRTUAL_ENV=$1
  fi
  hash -r
}

# Enter a build's folder, once no other command is building there. All that tools write stays in it.
enter_build() {
  mkdir -p "$1/stages"
  cd "$1"
  prefix=$PWD/env log=$PWD/build.log
  exec 9>build.lock
  flock -n 9 || { echo "Waiting for another build in $PWD" >&2; flock 9; }
  [[ ! -e stages/complete ]] || exit 0
  mkdir -p scratch
  export TMPDIR=$PWD/scratch XDG_CACHE_HOME=$PWD/scratch PIP_CACHE_DIR=$PWD/scratch/pip
  unset PYTHONPATH CC CXX FC CFLAGS CXXFLAGS CPPFLAGS LDFLAGS
}

# Each argument is FUNCTION:TITLE:MINUTES. A finished stage leaves a stamp, and is not run again.
run_stages() {
  local count=0 entry stage title minutes heading status
  for entry in "$@"; do
    IFS=: read -r stage title minutes <<<"$entry"
    heading="[$((++count))/$#] $title"
    if [[ -e stages/$stage ]]; then
      echo "$heading: already done" >&2
      continue
    fi
    echo "$heading: about $minutes min on two cores" >&2
    forget_half_installed
    # A subshell outside any condition, so that `set -e` holds within the stage.
    set +e
    (set -e; activate "$prefix"; "$stage") >>"$log" 2>&1
    status=$?
    set -e
    if ((status != 0)); then
      tail -n 20 "$log" >&2
      echo "The stage \"$title\" failed (see $log). Running the command again retries it." >&2
      echo "Or install Firedrake by https://www.firedrakeproject.org/install.html, and activate it." >&2
      exit 1
    fi
    touch "stages/$stage"
  done
  touch stages/complete
  rm -rf scratch
}

# After an interruption, pip would take a package for installed once it has unpacked its metadata.
forget_half_installed() {
  local record
  for record in "$prefix"/lib/python3*/site-packages/*.dist-info; do
    [[ -e $record/INSTALLER ]] || rm -rf "$record"
  done
}

# Run two functions at once, each on a core. They must not install the same package.
side_by_side() {
  "$1" &
  local first=$!
  "$2" &
  local second=$! status=0
  wait "$first" || status=$?
  wait "$second" && return "$status"
}

fetch() { pip install -c "$setup/pins.txt" "$@"; }

# Not isolated, since these builds must see this PETSc and this mpi4py.
compile() { fetch --no-cache-dir --no-build-isolation "$@"; }

python_tools() {
  fetch -U pip
  fetch wheel setuptools numpy cython mpi4py pkgconfig pybind11 petsctools packaging
}

# The three are thin wrappers: optimising them costs minutes and gains nothing.
build_petsc4py() { CFLAGS="-O0 -g0" compile --no-deps petsc4py; }
build_slepc4py() { CFLAGS="-O0 -g0" compile --no-deps slepc4py; }
build_h5py() { CFLAGS="-O0 -g0" CC=mpicc HDF5_MPI=ON compile --no-deps --no-binary h5py h5py; }

other_libraries() {
  fetch firedrake-rtree libsupermesh rtree loopy islpy
  build_h5py
}

bindings() { side_by_side build_petsc4py other_libraries; }

build_firedrake() { CFLAGS="-O2 -g0" CC=mpicc CXX=mpicxx compile --no-deps firedrake; }

slepc4py_and_requirements() {
  build_slepc4py
  python3 "$setup/install_requirements.py" --constraint "$setup/pins.txt"
}

firedrake() {
  side_by_side build_firedrake slepc4py_and_requirements
  compile "firedrake[check,vtk]"
  python3 -c 'import firedrake, slepc4py.SLEPc'
}
