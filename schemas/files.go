package schemas

import "embed"

// Files are the Avro schemas to write the records with, such as activity.avsc.
//
//go:embed *.avsc
var Files embed.FS
