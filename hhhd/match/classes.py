"""The classes of traffic that have names."""

from hhhd.match import ranges
from hhhd.match.flags import TCP_FLAGS, FlagTest
from hhhd.match.terms import FIRST_FRAGMENT, ICMP, LATER_FRAGMENT, TCP, UDP, Match, Term

AMPLIFIERS = {
    7: "Echo",
    17: "QOTD",
    19: "Chargen",
    53: "DNS",
    69: "TFTP",
    111: "Portmap",
    123: "NTP",
    137: "NetBIOS",
    161: "SNMP",
    177: "XDMCP",
    389: "CLDAP",
    427: "SLP",
    500: "IKE",
    502: "Modbus",
    520: "RIP",
    623: "IPMI",
    751: "Kad",
    1194: "OpenVPN",
    1434: "MSSQL",
    1604: "Citrix",
    1701: "L2TP",
    1900: "SSDP",
    2362: "Digiman",
    3283: "ARMS",
    3389: "RDP",
    3478: "STUN",
    3702: "WS-Discovery",
    3784: "BFD",
    5060: "SIP",
    5093: "Sentinel",
    5351: "NAT-PMP",
    5353: "mDNS",
    5683: "CoAP",
    6881: "BitTorrent",
    7001: "AFS",
    10001: "Ubiquiti",
    10074: "TP240",
    11211: "Memcached",
    17185: "VxWorks",
    20811: "Powerhouse",
    27015: "Steam",
    27036: "Steam",
    27960: "Quake",
    30718: "Lantronix",
    32410: "Plex",
    32414: "Plex",
    33848: "Jenkins",
    37020: "SADP",
    37810: "DHDiscover",
    41794: "Crestron",
    47808: "BACnet",
    53413: "Netis",
}
"""UDP services that answer a forged request with more than it took, by their source port."""

SESSION_PORTS = frozenset({751, 1194, 1701, 3389, 3478, 5060, 6881, 27015, 27036, 27960})
"""The amplifiers that also carry calls, tunnels or games, so that their port proves nothing."""

_STUN = 3478
_STUN_ANSWER = Term(ranges.of(UDP), ranges.of(_STUN), length=((0, 199),))
"""The longer packets from this port are the media of relayed calls."""

_SYN, _ACK = TCP_FLAGS["syn"], TCP_FLAGS["ack"]

CLASSES = {
    "tcp": Match([Term(protocol=ranges.of(TCP))]),
    "udp": Match([Term(protocol=ranges.of(UDP))]),
    "icmp": Match([Term(protocol=ranges.of(ICMP))]),
    "syn": Match([Term(tcp_flags=FlagTest(_SYN | _ACK, _SYN).accepted())]),
    "fragments": Match([Term(fragment=ranges.of(FIRST_FRAGMENT, LATER_FRAGMENT))]),
    "reflection": Match(
        [Term(ranges.of(UDP), ranges.of(*AMPLIFIERS.keys() - {_STUN})), _STUN_ANSWER]
    ),
}
