/** The blocks with a matching label, rewritten without the carriage returns and indents of editors. */
export function pemBlocks(text: string, label: RegExp): string[] {
  return [...text.matchAll(/-----BEGIN ([A-Z0-9 ]+)-----([\s\S]*?)-----END \1-----/g)]
    .filter(([, name]) => label.test(name!))
    .map(([, name, body]) => pemBlock(name!, body!.replace(/\s+/g, '')));
}

export function pemBlock(label: string, base64: string): string {
  const lines = base64.match(/.{1,64}/g) ?? [];
  return [`-----BEGIN ${label}-----`, ...lines, `-----END ${label}-----`, ''].join('\n');
}

export function pemContent(block: string): Buffer {
  return Buffer.from(block.replace(/-----.*-----/g, ''), 'base64');
}
