#!/bin/sh
# A hook that publishes each event as JSON: mqtt-hook.sh TOPIC [OPTIONS FOR mosquitto_pub]
#
# The messages are retained, so a new subscriber learns the last word on the latch and on the faults.
# The two have a topic each, since plantwd keeps the order only within each.
set -eu

topic=$1
shift
case $PLANTWD_EVENT in
trip | reset) subject=latch ;;
*) subject=faults ;;
esac
exec mosquitto_pub "$@" --qos 1 --retain --topic "$topic/$PLANTWD_NODE/$subject" --message "$PLANTWD_JSON"
