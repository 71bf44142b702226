# shellcheck shell=bash
eval "$(softpool completions bash)"
