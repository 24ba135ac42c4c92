// Compresses and hashes its own source.
const crypto = require("node:crypto");
const fs = require("node:fs");
const zlib = require("node:zlib");

const packed = zlib.gzipSync(fs.readFileSync(__filename));
const digest = crypto.createHash("sha256").update(packed).digest("hex");
console.log(digest, new Intl.NumberFormat("de").format(packed.length));
