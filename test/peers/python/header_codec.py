"""The same as ../quic-go/qpack-codec, with pylsqpack ("qpack") or hyper's hpack ("hpack")."""
import json
import sys

import hpack
import pylsqpack

if sys.argv[1] == "qpack":
    encoder, decoder = pylsqpack.Encoder(), pylsqpack.Decoder(0, 0)
    encode = lambda lines: encoder.encode(0, lines)[1]
    decode = lambda section: decoder.feed_header(0, section)[1]
else:
    encoder, decoder = hpack.Encoder(), hpack.Decoder()
    encode = encoder.encode
    decode = lambda section: decoder.decode(section, raw=True)

batch = json.load(sys.stdin)
sections = [encode([(bytes.fromhex(n), bytes.fromhex(v)) for n, v in lines]).hex() for lines in batch["lines"]]
lines = [[(n.hex(), v.hex()) for n, v in decode(bytes.fromhex(section))] for section in batch["sections"]]
json.dump({"lines": lines, "sections": sections}, sys.stdout)
