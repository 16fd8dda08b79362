// Calls authd with the official SDKs, as an application would. llm_sdks_test.go runs it, and checks what was charged.
import assert from 'node:assert/strict';
import Anthropic from '@anthropic-ai/sdk';
import OpenAI from 'openai';

const address = process.argv[2];
const messages = [{ role: 'user', content: 'Say hello.' }];
const answer = 'Héllo, "usage"';
const openai = (apiKey) => new OpenAI({ apiKey, baseURL: `${address}/openai/v1` });
const anthropic = (apiKey) => new Anthropic({ apiKey, baseURL: `${address}/anthropic` });

async function collect(stream) {
  const events = [];
  for await (const event of await stream) events.push(event);
  return events;
}

const chat = { model: 'small', messages, max_completion_tokens: 100 };
const { data: completion, response } = await openai('rich').chat.completions.create(chat).withResponse();
assert.equal(completion.choices[0].message.content, answer);
assert.equal(response.headers.get('x-ratelimit-limit-tokens'), '100000');

// An application that did not ask for usage reads choices[0] of every chunk.
const chunks = await collect(openai('rich').chat.completions.create({ ...chat, stream: true }));
assert.equal(chunks.map((chunk) => chunk.choices[0].delta.content).join(''), answer);
const withUsage = await collect(openai('rich').chat.completions.create({ ...chat, stream: true, stream_options: { include_usage: true } }));
assert.equal(withUsage.at(-1).usage.total_tokens, 30);

assert.equal((await openai('rich').completions.create({ model: 'small', prompt: 'Say hello.' })).choices[0].text, answer);
assert.equal((await openai('rich').responses.create({ model: 'small', input: 'Say hello.' })).output_text, answer);
const events = await collect(openai('rich').responses.create({ model: 'small', input: 'Say hello.', stream: true }));
assert.equal(events.at(-1).response.usage.total_tokens, 30);
const embedding = await openai('rich').embeddings.create({ model: 'small', input: 'hello', encoding_format: 'float' });
assert.deepEqual(embedding.data[0].embedding, [0.5, -1e-3]);

const message = { model: 'small', messages, max_tokens: 100 };
assert.equal((await anthropic('rich').messages.create(message)).content[0].text, answer);
assert.equal((await anthropic('rich').messages.stream(message).finalMessage()).content[0].text, answer);

// Without x-should-retry, both SDKs would sleep through the Retry-After of a spent budget.
await assert.rejects(openai('poor').chat.completions.create(chat), (error) => {
  assert.ok(error instanceof OpenAI.RateLimitError);
  assert.equal(error.code, 'rate_limit_exceeded');
  assert.match(error.message, /rate limit quota exceeded/);
  return true;
});
await assert.rejects(anthropic('poor').messages.create(message), (error) => {
  assert.ok(error instanceof Anthropic.RateLimitError);
  assert.equal(error.error.error.type, 'rate_limit_error');
  return true;
});
await assert.rejects(openai('wrong').chat.completions.create(chat), OpenAI.AuthenticationError);
await assert.rejects(anthropic('rich').messages.create({ ...message, model: 'unknown' }), /has no price/);
