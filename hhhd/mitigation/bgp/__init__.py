"""Rules as routes, sent to BGP peers through ExaBGP."""
