#!/bin/sh
# Starts a TLS cluster whose workers each have their own network namespace and scratch disk, so that
# the exchange crosses a (virtual) wire. Then runs `bgp-dask fit` on it, or any other command.
# Linux only; needs iproute2.
#   deploy/namespaces.sh flights.zarr --target arr_delay --seed 1
#   WORKERS=4 deploy/namespaces.sh --run python my_script.py
# The command finds the scheduler in DASK_SCHEDULER_ADDRESS. Worker N, from 2, is at 10.87.0.N, and
# `ip link set wireN down` cuts it off. A worker that ends is started again.
set -eu

if [ "${1:-}" != --inside ]; then
  : "${1:?usage: namespaces.sh SOURCE --target NAME [options of bgp-dask fit] | --run COMMAND}"
  work=$(mktemp -d)
  trap 'rm -rf "$work"' EXIT
  trap 'exit 130' INT TERM
  # Nothing touches the machine's own network, and every process and namespace ends with this one.
  timeout --foreground --signal=KILL 1800 unshare --user --map-root-user --net --mount \
    --pid --fork --mount-proc --kill-child sh "$0" --inside "$work" "$@"
  exit
fi
work=$2
shift 2
PATH=$PATH:/usr/sbin:/sbin
scheduler=tls://10.87.0.1:8786
workers=${WORKERS:-2}
hosts=$(seq 2 $((workers + 1)))

sh "$(dirname "$0")/make-certificates.sh" "$work/tls" 2> "$work/openssl.log" ||
  { cat "$work/openssl.log" >&2; exit 1; }
export DASK_TEMPORARY_DIRECTORY="$work/driver"
export DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION=True
export DASK_DISTRIBUTED__COMM__TLS__CA_FILE="$work/tls/ca.pem"
export DASK_DISTRIBUTED__COMM__TLS__SCHEDULER__CERT="$work/tls/scheduler.pem"
export DASK_DISTRIBUTED__COMM__TLS__WORKER__CERT="$work/tls/worker.pem"
export DASK_DISTRIBUTED__COMM__TLS__CLIENT__CERT="$work/tls/client.pem"
quiet="--no-dashboard --dashboard-address=127.0.0.1:0"

mount -t tmpfs tmpfs /run  # where `ip netns` keeps its names
ip link set lo up
ip link add switch type bridge
ip address add 10.87.0.1/24 dev switch
ip link set switch up
# shellcheck disable=SC2086
dask scheduler --protocol=tls --host=10.87.0.1 --port=8786 $quiet 2>> "$work/dask.log" &

for n in $hosts; do
  ip netns add worker$n
  ip link add wire$n type veth peer name eth0 netns worker$n
  ip link set wire$n master switch up
  ip -n worker$n address add 10.87.0.$n/24 dev eth0
  ip -n worker$n link set eth0 up
  ip -n worker$n link set lo up
  mkdir -p "$work/disks/$n"
  # Each sees its own disk at the same path, as pods do, and nobody else's.
  # shellcheck disable=SC2016,SC2086
  nsenter --net="/run/netns/worker$n" unshare --mount sh -c \
    'mount --bind "$1/$2" "$1" && shift 2 && while :; do "$@"; sleep 1; done' sh "$work/disks" "$n" \
    dask worker $scheduler --host="10.87.0.$n" --nthreads=1 --no-nanny \
    --local-directory="$work/disks" $quiet 2>> "$work/dask.log" &
done

python -c 'import sys, distributed
distributed.Client(sys.argv[1], timeout=120).wait_for_workers(int(sys.argv[2]), 120)' \
  $scheduler "$workers" || { cat "$work/dask.log" >&2; exit 1; }
if [ "$1" = --run ]; then
  shift
  DASK_SCHEDULER_ADDRESS=$scheduler "$@"
else
  bgp-dask fit "$@" --scheduler=$scheduler
fi

for n in $hosts; do
  nsenter --net=/run/netns/worker$n cat /proc/net/dev | awk -v n=$n \
    '$1 == "eth0:" { print "The worker at 10.87.0." n " received " $2 " bytes and sent " $10 "." }' >&2
done
