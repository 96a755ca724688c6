"""Starts the command in its arguments as an MCP server, with the official client.

The first argument is a JSON list of [tool, arguments]. It prints the tools and each result as JSON.
In arguments, "$ID" stands for the last ID that a result held.
"""

import asyncio
import json
import os
import sys

from mcp import ClientSession, MCPError, StdioServerParameters
from mcp.client.stdio import stdio_client


async def main():
    calls, command, *args = sys.argv[1:]
    server = StdioServerParameters(command=command, args=args, env=dict(os.environ))
    async with stdio_client(server) as streams, ClientSession(*streams) as session:
        await session.initialize()
        tools = [tool.name for tool in (await session.list_tools()).tools]
        results, last_id = [], ""
        for tool, arguments in json.loads(calls):
            arguments = json.loads(json.dumps(arguments).replace("$ID", last_id))
            try:
                result = await session.call_tool(tool, arguments)
            except MCPError as error:
                results.append({"protocolError": str(error)})
                continue
            data = result.structured_content
            last_id = (data or {}).get("id", last_id)
            results.append({"isError": result.is_error, "data": data, "text": result.content[0].text})
    print(json.dumps({"tools": tools, "results": results}))


asyncio.run(main())
