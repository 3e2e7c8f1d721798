#!/bin/sh
# Runs the example sweep in two shards and merges them into ./results. Run it again to resume.
# usage: docker/batch.sh IMAGE [DOCKER OPTIONS], as in: docker/batch.sh jaxrbm:cuda --gpus all
set -eu
image=$1
shift
mkdir -p results
set -- --rm --user "$(id -u):$(id -g)" --volume "$PWD/results:/data" --env JAXRBM_CACHE=/data/cache "$@" "$image"
for shard in 0 1; do
  docker run "$@" sweep /opt/examples/sweep.toml --shard "$shard/2" \
    --checkpoint "$shard.checkpoint" --output "$shard.json" || [ $? -eq 3 ]  # 3: some points failed, and their rows say why
done
docker run "$@" merge 0.json 1.json --output sweep.csv
