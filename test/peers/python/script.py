"""Lets a test steer a client by JSON lines. The other end is test/lab/scripted.ts."""
import asyncio
import json
import sys


def emit(**line):
    print(json.dumps(line), flush=True)


def decode_fields(headers):
    return [[name.decode("latin1"), value.decode("latin1")] for name, value in headers]


def encode_fields(headers):
    return [(name.encode("latin1"), value.encode("latin1")) for name, value in headers]


def serve(connect):
    """`connect` gives a connection, whose `op_` methods are the other operations."""
    connections = {}

    async def answer(id, op, conn, **arguments):
        try:
            if op == "connect":
                connections[conn] = await connect(lambda event, **more: emit(event=event, conn=conn, **more), **arguments)
                emit(id=id)
            else:
                emit(id=id, result=await getattr(connections[conn], f"op_{op}")(**arguments))
        except Exception as error:
            emit(id=id, error=repr(error))

    async def main():
        lines = asyncio.StreamReader(limit=1 << 26)
        await asyncio.get_running_loop().connect_read_pipe(lambda: asyncio.StreamReaderProtocol(lines), sys.stdin)
        async with asyncio.TaskGroup() as calls:
            while line := await lines.readline():
                calls.create_task(answer(**json.loads(line)))

    asyncio.run(main())
