"""Why a search has no proof. Nothing here can give one."""
