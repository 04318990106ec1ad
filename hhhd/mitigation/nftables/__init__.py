"""Rules in this host's nftables."""
