# This workflow has not yet run on GitHub. The scripts that it calls have run locally.
name: CI
on: [push, pull_request]
permissions:
  contents: read

jobs:
  pinned:
    runs-on: ubuntu-latest
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: "3.11"
      - run: sudo apt-get update && sudo apt-get install --yes ngspice
      - run: .ci/run

  bounds:
    runs-on: ubuntu-latest
    strategy:
      fail-fast: false
      matrix:
        include:
          - {python: "3.11", bounds: oldest}
          - {python: "3.12", bounds: newest}
          - {python: "3.13", bounds: newest}
          - {python: "3.14", bounds: newest}
    steps:
      - uses: actions/checkout@v4
      - uses: actions/setup-python@v5
        with:
          python-version: ${{ matrix.python }}
      - run: scripts/test-oldest
        env:
          BOUNDS: ${{ matrix.bounds }}
