
// These lines follow the manual's example, which makes `server`.
const sent = (id: string) => ({ id, workspace: "acme" });
const series = "invoice";
const customer = { fullName: "Anna", address: { city: "Bonn" } };

const repeated = await server.POST("/v1/commands", {
  body: { id: "c-1", workspace: "acme", command: "next", payload: { sequence: "ticket" } },
});
console.log(!Array.isArray(repeated.data) && repeated.data?.result === ticket);

await server.POST("/v1/commands/documents.define", {
  body: { ...sent("define"), payload: { series, definition: { format: "I-{0}" } } },
});
const issued = await server.POST("/v1/commands/documents.issue", {
  body: { ...sent("issue"), payload: { series, object_ref: ["order", 17], payload: { a: 1 } } },
});
const value: string = issued.data!.result.value;
console.log(value, issued.data!.result.object_ref![1]);

const report = await server.POST("/v1/commands/documents.report", {
  body: { ...sent("report"), payload: {} },
});
const last: number | null = report.data!.result[0].last;
console.log(last);

const sold = await server.POST("/v1/commands/sell", {
  body: { ...sent("sell"), payload: { price: "19.90", customer, count: 2 } },
});
const registered = await server.POST("/v1/commands/crm%2Fregister%20me", {
  body: { ...sent("register"), payload: customer },
});
const booked = await server.POST("/v1/commands/batch", {
  body: { ...sent("book"), payload: { seats: [1, 2], parts: [{ seats: [] }] } },
});
const total: string = sold.data!.result;
const country: string | undefined = registered.data!.result.country;
console.log(total, country, booked.data!.result.booked);

const refused = await server.POST("/v1/commands/documents.peek", {
  body: { ...sent("peek"), payload: { series: "quote" } },
});
console.log(refused.response.status, refused.error?.error.code);

// The compiler fails if the line after one of these marks has no error.
export async function neverRun() {
  const body = sent("bad");
  // @ts-expect-error: a misspelt field
  await server.POST("/v1/commands/documents.issue", { body: { ...body, payload: { serie: 5 } } });
  // @ts-expect-error: the same, at the URL for all commands
  await server.POST("/v1/commands", { body: { ...body, command: "documents.issue", payload: { serie: 5 } } });
  // @ts-expect-error: another command's payload
  await server.POST("/v1/commands", { body: [{ ...body, command: "next", payload: { series } }] });
  // @ts-expect-error: an unknown command
  await server.POST("/v1/commands", { body: { ...body, command: "nxet" } });
  // @ts-expect-error: no payload
  await server.POST("/v1/commands/next", { body });
  // @ts-expect-error: a wrong type, deep in a payload of the App's
  await server.POST("/v1/commands/sell", { body: { ...body, payload: { price: "1", customer: { ...customer, address: { city: 5 } } } } });
  // @ts-expect-error: a result has a type
  const counter: string = issued.data!.result.counter;
  // @ts-expect-error: so has a result of the App's
  const price: number = sold.data!.result;
  // A command that declares no types takes anything.
  await server.POST("/v1/commands/Batch", { body: { ...body, payload: [1, { a: null }] } });
  await server.POST("/v1/commands/ping", { body });
}
