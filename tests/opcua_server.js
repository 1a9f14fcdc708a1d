// node-opcua's server with a small plant and 70 s of history: node opcua_server.js PORT FOLDER.
// TI201 is too high while FOLDER/step exists.
const fs = require("fs");
const ua = require("node-opcua");

const [port, folder] = process.argv.slice(2);
const PERIOD = 100;
const CYCLE = 600; // scans after which the noise repeats, so that every run sees the same values

/** Noise that depends only on the scan, so that a restart gives the same history. */
function noise(scan, place) {
  const bytes = require("crypto").createHash("sha256").update(`${scan % CYCLE} ${place}`).digest();
  return (bytes.subarray(0, 12).reduce((sum, byte) => sum + byte, 0) - 1530) / 256;
}

async function main() {
  const certificates = (name) =>
    new ua.OPCUACertificateManager({ rootFolder: `${folder}/${name}`, automaticallyAcceptUnknownCertificate: false });
  const server = new ua.OPCUAServer({
    port: Number(port),
    host: "127.0.0.1",
    hostname: "127.0.0.1",
    resourcePath: "/UA/Plant",
    serverCertificateManager: certificates("pki"),
    userCertificateManager: certificates("users"),
    userManager: { isValidUser: (name, password) => name === "reader" && password === "word" },
  });
  await server.initialize();
  const space = server.engine.addressSpace;
  const plant = space.registerNamespace("urn:example:plant");
  const mixer = plant.addObject({ organizedBy: space.rootFolder.objects, browseName: "Mixer" });
  const tags = ["TI101", "TI102", "TI201"].map((browseName) =>
    plant.addAnalogDataItem({
      componentOf: mixer,
      browseName,
      dataType: "Double",
      minimumSamplingInterval: 0,
      engineeringUnits: ua.standardUnits.degree_celsius,
      engineeringUnitsRange: { low: 0, high: 100 },
    }),
  );
  let scan = Math.floor(Date.now() / PERIOD) - 700;
  function write() {
    const step = fs.existsSync(`${folder}/step`) ? 6 : 0;
    tags.forEach((tag, place) => {
      const value = 50 + noise(scan, -1) + 0.3 * noise(scan, place) + (place === 2 ? step : 0);
      tag.setValueFromSource({ dataType: "Double", value }, ua.StatusCodes.Good, new Date(scan * PERIOD));
    });
    scan += 1;
  }
  function catchUp() {
    while (scan * PERIOD < Date.now()) write();
  }
  write();
  for (const tag of tags) space.installHistoricalDataNode(tag, { maxOnlineValues: 100000 });
  catchUp();
  setInterval(catchUp, 20);
  await server.start();
  fs.writeFileSync(`${folder}/ready`, "");
}

main();
