name: msh
build:
  cmake: .
