// Uses the SDK as it comes, with its default checksums: node javascript_client.cjs BUCKET FILE
// The endpoint and the keys are in the environment. Prints the X-Cache of each read.
const assert = require("node:assert");
const fs = require("node:fs");
const { S3 } = require("@aws-sdk/client-s3");

async function main(Bucket, file) {
  const s3 = new S3({ forcePathStyle: true, maxAttempts: 1 });
  const content = fs.readFileSync(file);

  // A stream is sent in aws-chunked framing with a trailing CRC32, and a buffer with a header.
  const stream = (length) => ({
    Body: fs.createReadStream(file, { end: length - 1 }),
    ContentLength: length,
  });
  await s3.putObject({ Bucket, Key: "stream", ...stream(content.length) });
  await s3.putObject({ Bucket, Key: "tiny stream", ...stream(7) });
  await s3.putObject({ Bucket, Key: "buffer", Body: content });

  const { UploadId } = await s3.createMultipartUpload({ Bucket, Key: "parts" });
  const upload = { Bucket, Key: "parts", UploadId };
  const { ETag } = await s3.uploadPart({ ...upload, PartNumber: 1, ...stream(content.length) });
  const Parts = [{ PartNumber: 1, ETag }];
  await s3.completeMultipartUpload({ ...upload, MultipartUpload: { Parts } });

  const expected = { stream: content, "tiny stream": content.subarray(0, 7), buffer: content,
                     parts: content };
  for (const round of ["first", "second"]) {
    for (const [Key, bytes] of Object.entries(expected)) {
      const { Body } = await s3.getObject({ Bucket, Key });
      assert(bytes.equals(await Body.transformToByteArray()), Key);
      console.log(round, Body.headers["x-cache"]);
    }
  }

  await s3.deleteObjects({ Bucket, Delete: { Objects: [{ Key: "buffer" }, { Key: "parts" }] } });
  const { Contents } = await s3.listObjectsV2({ Bucket });
  assert.deepStrictEqual(Contents.map(({ Key }) => Key), ["stream", "tiny stream"]);
}

main(...process.argv.slice(2));
