name: Image
on:
  push:
    branches: [main]
    tags: ["v*"]
  workflow_dispatch:
permissions:
  contents: read
jobs:
  image:
    runs-on: ubuntu-latest
    steps:
      - uses: actions/checkout@v4
      - run: docker build --build-arg REVISION=${{ github.sha }} --tag boldscout .
      - name: Run a simulated study with a read-only root and no network
        run: |
          mkdir data
          run="docker run --rm --read-only --tmpfs /tmp --network none --user $(id -u) -v $PWD/data:/data"
          $run --entrypoint boldscout-simulate boldscout /data/study
          $run boldscout /data/study /data/results group
