#!/usr/bin/env bash
# lab [OPTION...]        JupyterLab on port 8888, showing the tutorial
# demo NAME [OPTION...]  demos/NAME.py, on $RANKS ranks
# Anything else is run as a command.
set -euo pipefail
root=$(cd "$(dirname "$0")/.." && pwd)
(($#)) || set -- lab

case $1 in
lab)
    exec jupyter lab --ip=0.0.0.0 --port=8888 --no-browser --allow-root \
        --ServerApp.root_dir="$root" --LabApp.default_url=/lab/tree/demos/tutorial.ipynb "${@:2}"
    ;;
demo)
    name=${2:-}
    script=$root/demos/${name%.py}.py
    if [[ ! -f $script ]]; then
        echo "There is no demo '$name'. Choose one of:" >&2
        for script in "$root"/demos/*.py; do basename "$script" .py >&2; done
        exit 2
    fi
    if [[ ${RANKS:-1} != 1 ]]; then
        exec mpiexec -n "$RANKS" python3 "$script" "${@:3}"
    fi
    exec python3 "$script" "${@:3}"
    ;;
*)
    exec "$@"
    ;;
esac
