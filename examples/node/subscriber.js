// Prints the strongest region and the features. It needs nothing of rtesi but docs/protocol.md.
//   npm install
//   node subscriber.js [ADDRESS] [CONTROL]

import {decode, encode} from "@msgpack/msgpack";
import {Request, Subscriber} from "zeromq";

const [address = "tcp://127.0.0.1:7420", control = "tcp://127.0.0.1:7421"] = process.argv.slice(2);

const requests = new Request();
requests.connect(control);
await requests.send(encode({command: "describe"}));
const {region_names, source_regions} = decode((await requests.receive())[0]);

const socket = new Subscriber();
socket.connect(address);
socket.subscribe("power", "features");
for await (const [topic, payload] of socket) {
  const {seq, flags, data, values} = decode(payload);
  if (String(topic) === "features") {
    console.log(seq, JSON.stringify(values), ...flags);
  } else {
    const power = new Float32Array(Uint8Array.from(data.data).buffer);  // copied, to be aligned
    const peak = power.indexOf(Math.max(...power));
    console.log(seq, region_names[source_regions[peak]] ?? "medial wall", ...flags);
  }
}
