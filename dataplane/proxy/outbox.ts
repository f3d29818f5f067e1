/**
 * Gathers one thread's messages for another, in order. Each post costs both threads a wake-up and a serializer,
 * which is more than most messages' own work, so those of one turn of the event loop go together.
 */
export class Outbox<Message> {
  private waiting: Message[] = [];

  /** A message must not be changed once it is posted. */
  constructor(private readonly port: { postMessage(messages: Message[]): void }) {}

  readonly post = (message: Message): void => {
    if (this.waiting.push(message) === 1) setImmediate(this.flush);
  };

  private readonly flush = (): void => {
    const messages = this.waiting;
    this.waiting = [];
    this.port.postMessage(messages);
  };
}
