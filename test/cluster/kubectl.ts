import fs from 'node:fs';
import { run } from '../tools/command.js';

/** One request that changed, or tried to change, something. */
export interface Write {
  user: string;
  userAgent: string;
  verb: string;
  resource: string;
  uri: string;
  status: number;
}

/** Drives an API server as its administrator, with the real kubectl. */
export class Kubectl {
  constructor(
    readonly command: string[],
    private readonly auditLog: string,
  ) {}

  run(...args: string[]): Promise<string> {
    return run([...this.command, ...args]);
  }

  /** One object, or a List when `args` name none. */
  async get(...args: string[]): Promise<any> {
    return JSON.parse(await this.run('get', ...args, '--output=json'));
  }

  async list(...args: string[]): Promise<any[]> {
    return (await this.get(...args)).items;
  }

  /** Takes objects, or YAML. */
  apply(...manifests: (object | string)[]): Promise<string> {
    const documents = manifests.map((each) => (typeof each === 'string' ? each : JSON.stringify(each)));
    return run([...this.command, 'apply', '--filename=-'], { input: `---\n${documents.join('\n---\n')}` });
  }

  /** Sends a JSON merge patch to the object that `args` name. */
  patch(args: string[], patch: object): Promise<string> {
    return this.run('patch', ...args, '--type=merge', '--patch', JSON.stringify(patch));
  }

  /** Every write so far, from the API server's audit log. */
  writes(): Write[] {
    const lines = fs.readFileSync(this.auditLog, 'utf8').split('\n').slice(0, -1);
    return lines.map((line) => {
      const { user, userAgent, verb, objectRef, requestURI, responseStatus } = JSON.parse(line);
      const [resource, status] = [objectRef?.resource, responseStatus?.code];
      return { user: user.username, userAgent, verb, resource, uri: requestURI, status };
    });
  }
}
