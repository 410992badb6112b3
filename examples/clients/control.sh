#!/bin/sh
# Beats only while the work succeeds. `true` stands in for that.
while sleep 0.1; do
    if true; then
        plantwd beat control
    fi
done
