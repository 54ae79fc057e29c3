#!/usr/bin/env bash
# Run a command on two MPICH ranks that can reach each other only by TCP. It needs root and iproute2.
#
#     ./run benchmarks/two_hosts.sh python demos/demo_heterogeneous.py
#
# Each rank gets its own network, host name and shared memory. A virtual cable joins the networks.
set -euo pipefail

hosts=("lodocp-$$-a" "lodocp-$$-b")
trap 'for host in "${hosts[@]}"; do ip netns delete "$host"; done' EXIT
for host in "${hosts[@]}"; do ip netns add "$host"; done
ip link add cable netns "${hosts[0]}" type veth peer name cable netns "${hosts[1]}"

ranks=()
isolate='hostname "$0" && mount -t tmpfs none /dev/shm && exec "$@"'
for number in 0 1; do
    host=${hosts[number]}
    ip -n "$host" address add "192.0.2.$((number + 1))/24" dev cable
    ip -n "$host" link set lo up
    ip -n "$host" link set cable up
    ranks+=(: -n 1 ip netns exec "$host" unshare --ipc --uts --mount sh -c "$isolate" "$host" "$@")
done
for host in "${hosts[@]}"; do
    until ip -n "$host" link show cable | grep -q "state UP"; do sleep 0.1; done
done

# MPICH takes its network from libfabric or from UCX, depending on its build.
export MPIR_CVAR_NOLOCAL=1 FI_PROVIDER=tcp FI_TCP_IFACE=cable UCX_TLS=tcp,self UCX_NET_DEVICES=cable
mpirun "${ranks[@]:1}"
for host in "${hosts[@]}"; do
    echo "$host has sent $(ip netns exec "$host" cat /sys/class/net/cable/statistics/tx_bytes) bytes"
done
