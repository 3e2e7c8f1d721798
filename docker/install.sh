#!/bin/sh
# Installs the checkout into a new environment. usage: install.sh CHECKOUT ENVIRONMENT [EXTRA]
set -eu
python3 -m venv "$2"
"$2/bin/pip" install --no-cache-dir "$1${3:+[$3]}"
JAX_PLATFORMS=cpu "$2/bin/jaxrbm" --version
