"""Run a command beside the simulated E320 that Debian's python3-uhd ships, which does not start as it is.

    unshare -rn /usr/bin/python3 simulator.py CONFIG.ini COMMAND...

It is repaired in memory. It runs only where loopback is the one interface, because UHD may broadcast.
"""

import os
import signal
import socket
import subprocess
import sys
import time
import types
from unittest import mock

RADIO = "usrp:type=e3xx,addr=127.0.0.1,mgmt_addr=127.0.0.1"
_RPC_PORT = 49601


class RpcServer:
    """Stands in for mprpc, which does not build on Python 3.11."""

    client_host, client_port = "127.0.0.1", 0

    def __init__(self, pack_params, unpack_params):
        self._pack, self._unpack = pack_params, unpack_params

    def __call__(self, connection, _peer):
        import msgpack

        requests = msgpack.Unpacker(**self._unpack)
        while data := connection.recv(65536):
            requests.feed(data)
            for _, serial, name, arguments in requests:
                connection.sendall(msgpack.packb([1, serial, *self._answer(name, arguments)], **self._pack))

    def _answer(self, name, arguments):
        try:
            result = getattr(self, name)(*arguments)
        except Exception as error:
            return str(error), None
        return None, {key: str(value) for key, value in result.items()} if name == "get_device_info" else result


def serve(config):
    from gevent import monkey

    monkey.patch_all()
    import gevent.socket

    sys.modules["mprpc"] = types.SimpleNamespace(RPCServer=RpcServer)
    adapters = ("usrp_mpm.xports.xport_adapter_ctrl", "usrp_mpm.xports.xport_adapter_mgr")
    sys.modules.update({name: mock.MagicMock() for name in ("pyroute2", "pyudev", "systemd", "netaddr", *adapters)})
    sys.modules["pyroute2"].IPRoute().__enter__().get_links.return_value = [mock.Mock(get_attr=lambda _: "lo")]
    gevent.socket.socket.bind = lambda self, where: self._sock.bind(("127.0.0.1", where[1]))

    import usrp_mpm
    from usrp_mpm.sys_utils import net

    interface = {"mac_addr": "00:" * 5 + "00", "ip_addr": "127.0.0.1", "link_speed": 1000, "bridge": False, "mtu": 8000}
    net.get_valid_interfaces = lambda names: [name for name in names if name == "lo"]
    net.get_iface_info = lambda _: interface
    net.get_local_ip_addrs = lambda *_, **__: set()
    usrp_mpm.get_main_logger(use_journal=False, use_logbuf=False, log_default_delta=-2)
    state = usrp_mpm.mpmtypes.SharedState()
    rpc = usrp_mpm.spawn_rpc_process(_RPC_PORT, state, {"config": config})
    for worker in (rpc, usrp_mpm.spawn_discovery_process(state, "127.0.0.1")):
        worker.join()


def wait_until_listening(deadline_s):
    while True:
        try:
            return socket.create_connection(("127.0.0.1", _RPC_PORT), 1).close()
        except OSError:
            if time.monotonic() > deadline_s:
                raise
            time.sleep(0.1)


def main(config, *command):
    if [name for _, name in socket.if_nameindex()] != ["lo"]:
        sys.exit("run this in a network namespace of its own: unshare -rn ...")
    if not command:
        return serve(config)
    subprocess.run(["ip", "link", "set", "lo", "up"], check=True)
    # With 127.0.0.1 alone the resolver decides that the host has no IPv4, and UHD fails.
    subprocess.run(["ip", "addr", "replace", "127.0.0.2/8", "dev", "lo"], check=True)
    device = subprocess.Popen([sys.executable, __file__, config], stdout=sys.stderr, start_new_session=True)
    try:
        wait_until_listening(time.monotonic() + 60)
        return subprocess.run(command, timeout=120).returncode
    finally:
        os.killpg(device.pid, signal.SIGKILL)


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
