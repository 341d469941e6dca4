openapi: 3.0.3
info:
  title: Tideline
  version: "1"
  description: |
    Activity feeds from Kafka topics. Entities and ids are opaque strings; escape them in a path.
    Every error is an RFC 9457 problem document. With auth on, docs/security.md says who may call what.
security: [{}, {bearer: []}, {basic: []}]
servers:
  - url: http://127.0.0.1:8720

paths:
  /v1/activities:
    post:
      operationId: postActivities
      summary: Create, edit or delete activities
      description: The body is one object, an array, or JSON Lines.
      parameters: &waiting
        - $ref: "#/components/parameters/wait"
        - $ref: "#/components/parameters/timeout"
      requestBody:
        required: true
        content:
          application/json:
            schema:
              oneOf:
                - $ref: "#/components/schemas/Activity"
                - {type: array, maxItems: 100000, items: {$ref: "#/components/schemas/Activity"}}
          application/x-ndjson: {schema: {type: string}}
      responses: &written
        "200": {$ref: "#/components/responses/Readable"}
        "202": {$ref: "#/components/responses/Accepted"}
        default: {$ref: "#/components/responses/Problem"}
  /v1/activities/{actor}/{id}:
    parameters:
      - {name: actor, in: path, required: true, schema: {$ref: "#/components/schemas/Name"}}
      - {name: id, in: path, required: true, schema: {$ref: "#/components/schemas/Name"}}
    delete:
      operationId: deleteActivity
      summary: Delete an activity for good
      parameters: *waiting
      responses: *written
  /v1/follows:
    post:
      operationId: postFollows
      summary: Start or end follows, mutes and blocks
      description: The body is one object, an array, or JSON Lines.
      parameters: *waiting
      requestBody:
        required: true
        content:
          application/json:
            schema:
              oneOf:
                - $ref: "#/components/schemas/Follow"
                - {type: array, maxItems: 100000, items: {$ref: "#/components/schemas/Follow"}}
          application/x-ndjson: {schema: {type: string}}
      responses: *written
  /v1/follows/{follower}/{entity}:
    parameters: &relation
      - {name: follower, in: path, required: true, schema: {$ref: "#/components/schemas/Name"}}
      - {name: entity, in: path, required: true, schema: {$ref: "#/components/schemas/Name"}}
    put: {operationId: follow, summary: Follow an entity, parameters: *waiting, responses: *written}
    delete: {operationId: unfollow, summary: Unfollow an entity, parameters: *waiting, responses: *written}
  /v1/mutes/{follower}/{entity}:
    parameters: *relation
    put: {operationId: mute, summary: Hide an entity from the follower, parameters: *waiting, responses: *written}
    delete: {operationId: unmute, summary: End a mute, parameters: *waiting, responses: *written}
  /v1/blocks/{follower}/{entity}:
    parameters: *relation
    put: {operationId: block, summary: Hide each from the other, parameters: *waiting, responses: *written}
    delete: {operationId: unblock, summary: End a block, parameters: *waiting, responses: *written}
  /v1/features:
    post:
      operationId: postFeatures
      summary: Set features of activities or entities
      description: The body is one object, an array, or JSON Lines.
      parameters: *waiting
      requestBody:
        required: true
        content:
          application/json:
            schema:
              oneOf:
                - $ref: "#/components/schemas/Features"
                - {type: array, maxItems: 100000, items: {$ref: "#/components/schemas/Features"}}
          application/x-ndjson: {schema: {type: string}}
      responses: *written
  /v1/sync:
    post:
      operationId: sync
      summary: Wait until all that is now in the feed's input topics is readable
      parameters:
        - $ref: "#/components/parameters/timeout"
      responses:
        "200":
          description: It is readable.
          content:
            application/json:
              schema: {type: object, required: [synced], properties: {synced: {type: boolean}}}
        default: {$ref: "#/components/responses/Problem"}

  /v1/feeds/{viewer}:
    get:
      operationId: getFeed
      summary: Read the feed of the entities that a viewer follows
      parameters:
        - {name: viewer, in: path, required: true, schema: {$ref: "#/components/schemas/Name"}}
        - $ref: "#/components/parameters/viewer"
        - $ref: "#/components/parameters/country"
        - $ref: "#/components/parameters/limit"
        - $ref: "#/components/parameters/cursor"
        - $ref: "#/components/parameters/verbs"
        - $ref: "#/components/parameters/since"
        - $ref: "#/components/parameters/until"
        - $ref: "#/components/parameters/filter"
        - $ref: "#/components/parameters/model"
        - $ref: "#/components/parameters/affinity"
        - $ref: "#/components/parameters/explain"
      responses: &feed
        "200":
          description: A page of the feed.
          content:
            application/json:
              schema: {$ref: "#/components/schemas/Page"}
        default: {$ref: "#/components/responses/Problem"}
  /v1/timelines/{entity}:
    get:
      operationId: getTimeline
      summary: Read the activities by and about one entity
      parameters:
        - {name: entity, in: path, required: true, schema: {$ref: "#/components/schemas/Name"}}
        - $ref: "#/components/parameters/viewer"
        - $ref: "#/components/parameters/country"
        - $ref: "#/components/parameters/limit"
        - $ref: "#/components/parameters/cursor"
        - $ref: "#/components/parameters/verbs"
        - $ref: "#/components/parameters/since"
        - $ref: "#/components/parameters/until"
        - $ref: "#/components/parameters/filter"
        - $ref: "#/components/parameters/model"
        - $ref: "#/components/parameters/affinity"
        - $ref: "#/components/parameters/explain"
      responses: *feed
  /v1/feeds/query:
    post:
      operationId: queryFeed
      summary: Read the feed of a list of entities
      requestBody:
        required: true
        content:
          application/json:
            schema: {$ref: "#/components/schemas/Query"}
      responses: *feed
  /v1/admin/feeds/query:
    post:
      operationId: queryEverything
      summary: Read a feed with all that is hidden from its viewer
      description: For moderators. Mutes, blocks, visibility and countries hide nothing here. It needs the scope admin.
      requestBody:
        required: true
        content:
          application/json:
            schema: {$ref: "#/components/schemas/Query"}
      responses: *feed

  /v1/models:
    get:
      operationId: listModels
      summary: List the models in force
      responses:
        "200":
          description: They are in the order of their names.
          content:
            application/json:
              schema: {type: object, required: [models], properties: {models: {type: array, items: {$ref: "#/components/schemas/Model"}}}}
        default: {$ref: "#/components/responses/Problem"}
  /v1/models/{name}:
    parameters: [{$ref: "#/components/parameters/document"}]
    get:
      operationId: getModel
      summary: Read one model
      responses: &model
        "200":
          description: The model, with its defaults filled in.
          content: {application/json: {schema: {$ref: "#/components/schemas/Model"}}}
        default: {$ref: "#/components/responses/Problem"}
    put:
      operationId: putModel
      summary: Validate one model and publish it to every node
      requestBody:
        required: true
        content:
          application/json: {schema: {$ref: "#/components/schemas/Model"}}
          application/yaml: {schema: {$ref: "#/components/schemas/Model"}}
      responses: *model
    delete:
      operationId: deleteModel
      summary: Withdraw one model
      responses:
        "204": {$ref: "#/components/responses/Done"}
        default: {$ref: "#/components/responses/Problem"}
  /v1/experiments:
    get:
      operationId: listExperiments
      summary: List the experiments in force
      responses:
        "200":
          description: They are in the order of their names.
          content:
            application/json:
              schema: {type: object, required: [experiments], properties: {experiments: {type: array, items: {$ref: "#/components/schemas/Experiment"}}}}
        default: {$ref: "#/components/responses/Problem"}
  /v1/experiments/{name}:
    parameters: [{$ref: "#/components/parameters/document"}]
    get:
      operationId: getExperiment
      summary: Read one experiment
      responses: &experiment
        "200":
          description: The experiment, with its defaults filled in.
          content: {application/json: {schema: {$ref: "#/components/schemas/Experiment"}}}
        default: {$ref: "#/components/responses/Problem"}
    put:
      operationId: putExperiment
      summary: Validate one experiment and publish it to every node
      requestBody:
        required: true
        content:
          application/json: {schema: {$ref: "#/components/schemas/Experiment"}}
          application/yaml: {schema: {$ref: "#/components/schemas/Experiment"}}
      responses: *experiment
    delete:
      operationId: deleteExperiment
      summary: Withdraw one experiment
      responses:
        "204": {$ref: "#/components/responses/Done"}
        default: {$ref: "#/components/responses/Problem"}

  /v1/stream:
    get:
      operationId: stream
      summary: Open a stream of Server-sent events
      description: |
        First comes the event `connected`, with the connection's id. Unnamed events have the data
        `{"topic": …, "data": …}`. The event `reset` says that some were missed for good.
        A stream that ends before `connected` is worth opening again.
      parameters:
        - {name: topic, in: query, schema: {type: array, maxItems: 1000, items: {$ref: "#/components/schemas/Topic"}}}
        - {name: member, in: query, schema: {$ref: "#/components/schemas/Name"}, description: Who is online while it is open.}
        - $ref: "#/components/parameters/country"
        - {name: token, in: query, schema: {type: string}, description: "A viewer's token, which may also be the cookie tideline_token."}
        - {name: Last-Event-ID, in: header, schema: {type: string}}
        - {name: last_event_id, in: query, schema: {type: string}, description: For a client that can't set the header.}
      responses:
        "200": {description: The stream., content: {text/event-stream: {}}}
        default: {$ref: "#/components/responses/Problem"}
  /v1/connections/{id}/topics/{topic}:
    parameters:
      - {name: id, in: path, required: true, schema: {type: string}}
      - &topic {name: topic, in: path, required: true, schema: {$ref: "#/components/schemas/Topic"}}
    put:
      operationId: subscribe
      summary: Add a topic to an open connection
      responses: &done
        "204": {$ref: "#/components/responses/Done"}
        default: {$ref: "#/components/responses/Problem"}
    delete: {operationId: unsubscribe, summary: Remove a topic from an open connection, responses: *done}
  /v1/topics/{topic}/events:
    post:
      operationId: publish
      summary: Publish an event
      parameters:
        - *topic
        - {name: ephemeral, in: query, schema: {type: boolean}, description: Keep it from those who reconnect.}
      requestBody: {required: true, content: {application/json: {schema: {description: Any JSON.}}}}
      responses: &accepted
        "202": {$ref: "#/components/responses/Accepted"}
        default: {$ref: "#/components/responses/Problem"}

  /v1/presence:
    get:
      operationId: getPresence
      summary: Tell who is online
      parameters:
        - {name: member, in: query, required: true, schema: {type: array, maxItems: 1000, items: {$ref: "#/components/schemas/Name"}}}
      responses:
        "200":
          description: Each member, known or not.
          content:
            application/json:
              schema:
                type: object
                required: [members]
                properties:
                  members:
                    type: object
                    additionalProperties:
                      type: object
                      required: [online, last_seen]
                      additionalProperties: false
                      properties: {online: {type: boolean}, last_seen: {type: string, format: date-time, nullable: true}}
        default: {$ref: "#/components/responses/Problem"}
  /v1/presence/{member}/hidden:
    parameters: [{name: member, in: path, required: true, schema: {$ref: "#/components/schemas/Name"}}]
    put: {operationId: hide, summary: Appear offline, responses: *accepted}
    delete: {operationId: show, summary: Stop appearing offline, responses: *accepted}
  /v1/heartbeats:
    post:
      operationId: postHeartbeats
      summary: Say that members are connected
      description: The body is one object, an array, or JSON Lines.
      requestBody:
        required: true
        content:
          application/json:
            schema:
              oneOf:
                - $ref: "#/components/schemas/Heartbeat"
                - {type: array, maxItems: 100000, items: {$ref: "#/components/schemas/Heartbeat"}}
          application/x-ndjson: {schema: {type: string}}
      responses: *accepted

  /v1/tracking:
    post:
      operationId: postTracking
      summary: Report starts and ends
      description: The body is one object, an array, or JSON Lines.
      requestBody:
        required: true
        content:
          application/json:
            schema:
              oneOf:
                - $ref: "#/components/schemas/Tracking"
                - {type: array, maxItems: 100000, items: {$ref: "#/components/schemas/Tracking"}}
          application/x-ndjson: {schema: {type: string}}
      responses: *accepted
  /v1/latency:
    get:
      operationId: listLatency
      summary: Read the figures of all flows
      parameters: [{$ref: "#/components/parameters/window"}]
      responses:
        "200":
          description: They are in the order of their names.
          content:
            application/json:
              schema: {type: object, required: [flows], properties: {flows: {type: array, items: {$ref: "#/components/schemas/Report"}}}}
        default: {$ref: "#/components/responses/Problem"}
  /v1/latency/{flow}:
    get:
      operationId: getLatency
      summary: Read a flow's latency and loss
      parameters:
        - {name: flow, in: path, required: true, schema: {type: string}}
        - $ref: "#/components/parameters/window"
        - {name: dimension, in: query, schema: {type: array, items: {type: string, example: "dc:eu"}}}
      responses:
        "200":
          description: The figures, which are zero for a flow that has had no events.
          content: {application/json: {schema: {$ref: "#/components/schemas/Report"}}}
        default: {$ref: "#/components/responses/Problem"}
  /v1/flows:
    get:
      operationId: listFlows
      summary: List the flows in force
      responses:
        "200":
          description: They are in the order of their names.
          content:
            application/json:
              schema: {type: object, required: [flows], properties: {flows: {type: array, items: {$ref: "#/components/schemas/Flow"}}}}
        default: {$ref: "#/components/responses/Problem"}
  /v1/flows/{name}:
    parameters: [{$ref: "#/components/parameters/document"}]
    get:
      operationId: getFlow
      summary: Read one flow
      responses: &flow
        "200":
          description: The flow, with its defaults filled in.
          content: {application/json: {schema: {$ref: "#/components/schemas/Flow"}}}
        default: {$ref: "#/components/responses/Problem"}
    put:
      operationId: putFlow
      summary: Validate one flow and publish it to every node
      requestBody:
        required: true
        content:
          application/json: {schema: {$ref: "#/components/schemas/Flow"}}
          application/yaml: {schema: {$ref: "#/components/schemas/Flow"}}
      responses: *flow
    delete:
      operationId: deleteFlow
      summary: Withdraw one flow
      responses:
        "204": {$ref: "#/components/responses/Done"}
        default: {$ref: "#/components/responses/Problem"}

  /v1/status:
    get:
      operationId: status
      summary: Read the cluster's nodes, ranges, replicas and lag
      responses:
        "200":
          description: The cluster as this node sees it.
          content: {application/json: {schema: {$ref: "#/components/schemas/Status"}}}
        default: {$ref: "#/components/responses/Problem"}
  /v1/admin/nodes/{node}/{operation}:
    post:
      operationId: operate
      summary: Have one node do something
      description: Every node has trace. The other operations are an indexer's.
      parameters:
        - {name: node, in: path, required: true, schema: {type: string}}
        - name: operation
          in: path
          required: true
          schema: {type: string, enum: [trace, timeline, pause, resume, drop-caches, compact, export, backup, backups, restore, recover, discard]}
        - {name: entity, in: query, schema: {type: string}, description: For timeline.}
        - {name: source, in: query, schema: {type: string, enum: [cache, store]}, description: For timeline.}
        - {name: kind, in: query, schema: {type: string, enum: [activities, follows, features]}, description: For export.}
        - {name: partitions, in: query, schema: {$ref: "#/components/schemas/Ranges"}, description: For export and restore.}
        - {name: id, in: query, schema: {type: string}, description: "A backup, for backups and restore."}
        - {name: verify, in: query, schema: {type: boolean}, description: For backups.}
      responses:
        "200":
          description: It is done. An export is JSON Lines, and the connection breaks if it fails midway.
          content: {application/json: {}, application/x-ndjson: {}}
        default: {$ref: "#/components/responses/Problem"}
  /v1/admin/hidden:
    get:
      operationId: listHidden
      summary: List the members who hide their presence
      responses:
        "200":
          description: 'A line for each, such as `{"member": "ann", "hidden": true}`, which `POST /v1/heartbeats` takes.'
          content: {application/x-ndjson: {}}
        "503": {$ref: "#/components/responses/Problem"}
        default: {$ref: "#/components/responses/Problem"}
  /v1/admin/deadletters:
    get:
      operationId: listDeadLetters
      summary: List refused records, newest first
      parameters:
        - {name: limit, in: query, schema: {type: integer, minimum: 0, maximum: 1000, default: 50}}
        - {name: before, in: query, schema: {type: integer}, description: Only those before this offset.}
      responses:
        "200":
          description: The letters, with their keys and values cut short.
          content:
            application/json:
              schema:
                type: object
                required: [total, letters]
                properties:
                  total: {type: integer}
                  letters:
                    type: array
                    items:
                      type: object
                      additionalProperties: false
                      properties:
                        offset: {type: integer}
                        time: {type: string, format: date-time}
                        reason: {type: string}
                        topic: {type: string}
                        partition: {type: integer}
                        origin_offset: {type: integer}
                        key: {type: string}
                        value: {type: string}
        default: {$ref: "#/components/responses/Problem"}
  /v1/admin/deadletters/replay:
    post:
      operationId: replayDeadLetters
      summary: Write dead letters back to their topics
      parameters:
        - {name: first, in: query, required: true, schema: {type: integer}}
        - {name: last, in: query, schema: {type: integer}, description: It defaults to first.}
      responses:
        "200":
          description: Letters that were stored cut short, or are of a team's topic that no partitioner reads, are skipped.
          content:
            application/json:
              schema: {type: object, required: [replayed, skipped], properties: {replayed: {type: integer}, skipped: {type: integer}}}
        default: {$ref: "#/components/responses/Problem"}
  /v1/traces:
    get:
      operationId: listTraces
      summary: List the traces in force
      responses:
        "200":
          description: They are in the order of their names.
          content:
            application/json:
              schema: {type: object, required: [traces], properties: {traces: {type: array, items: {$ref: "#/components/schemas/Trace"}}}}
        default: {$ref: "#/components/responses/Problem"}
  /v1/traces/{name}:
    parameters: [{$ref: "#/components/parameters/document"}]
    get:
      operationId: getTrace
      summary: Read one trace
      responses: &trace
        "200":
          description: The trace, with its defaults filled in.
          content: {application/json: {schema: {$ref: "#/components/schemas/Trace"}}}
        default: {$ref: "#/components/responses/Problem"}
    put:
      operationId: putTrace
      summary: Validate one trace and publish it to every node
      requestBody:
        required: true
        content:
          application/json: {schema: {$ref: "#/components/schemas/Trace"}}
          application/yaml: {schema: {$ref: "#/components/schemas/Trace"}}
      responses: *trace
    delete:
      operationId: deleteTrace
      summary: Withdraw one trace
      responses:
        "204": {$ref: "#/components/responses/Done"}
        default: {$ref: "#/components/responses/Problem"}

  # The part of Confluent's schema registry API that serializers call. With --schema-registry it is not served.
  /schemas/ids/{id}:
    get:
      operationId: getSchema
      summary: Read a schema
      parameters: [{name: id, in: path, required: true, schema: {type: integer}}]
      responses:
        "200":
          description: The schema.
          content:
            application/json:
              schema: &schema
                type: object
                required: [schema]
                properties:
                  schema: {type: string}
                  references:
                    type: array
                    items: {type: object, properties: {name: {type: string}, subject: {type: string}, version: {type: integer}}}
        default: {$ref: "#/components/responses/Problem"}
  /subjects:
    get:
      operationId: listSubjects
      summary: List the subjects
      responses:
        "200": {description: Their names., content: {application/json: {schema: {type: array, items: {type: string}}}}}
        default: {$ref: "#/components/responses/Problem"}
  /subjects/{subject}:
    parameters: [&subject {name: subject, in: path, required: true, schema: {type: string}}]
    post:
      operationId: lookUpSchema
      summary: Find which version of a subject a schema is
      requestBody: &schemaBody {required: true, content: {application/json: {schema: *schema}}}
      responses: &version
        "200":
          description: The version.
          content:
            application/json:
              schema:
                allOf:
                  - *schema
                  - {type: object, required: [subject, version, id], properties: {subject: {type: string}, version: {type: integer}, id: {type: integer}}}
        default: {$ref: "#/components/responses/Problem"}
  /subjects/{subject}/versions:
    parameters: [*subject]
    get:
      operationId: listVersions
      summary: List a subject's versions
      responses:
        "200": {description: Their numbers., content: {application/json: {schema: {type: array, items: {type: integer}}}}}
        default: {$ref: "#/components/responses/Problem"}
    post: {operationId: registerSchema, summary: Make an Avro schema the next version if it is compatible, requestBody: *schemaBody, responses: *version}
  /subjects/{subject}/versions/{version}:
    parameters: &subjectVersion [*subject, {name: version, in: path, required: true, schema: {type: string, example: latest}}]
    get: {operationId: getVersion, summary: Read one version, responses: *version}
  /compatibility/subjects/{subject}/versions/{version}:
    parameters: *subjectVersion
    post:
      operationId: checkCompatibility
      summary: Tell whether a schema could follow a version
      requestBody: *schemaBody
      responses:
        "200":
          description: The verdict.
          content:
            application/json:
              schema: {type: object, required: [is_compatible], properties: {is_compatible: {type: boolean}, messages: {type: array, items: {type: string}}}}
        default: {$ref: "#/components/responses/Problem"}
  /config:
    get:
      operationId: getDefaultLevel
      summary: Read the default level of compatibility
      responses: &level
        "200":
          description: The level.
          content:
            application/json:
              schema:
                type: object
                required: [compatibilityLevel]
                properties:
                  compatibilityLevel: &levels {type: string, enum: [NONE, BACKWARD, BACKWARD_TRANSITIVE, FORWARD, FORWARD_TRANSITIVE, FULL, FULL_TRANSITIVE]}
        default: {$ref: "#/components/responses/Problem"}
    put:
      operationId: setDefaultLevel
      summary: Set the default level of compatibility
      requestBody: &levelBody {required: true, content: &levelContent {application/json: {schema: {type: object, required: [compatibility], properties: {compatibility: *levels}}}}}
      responses: &levelSet
        "200": {description: The level., content: *levelContent}
        default: {$ref: "#/components/responses/Problem"}
  /config/{subject}:
    parameters: [*subject]
    get: {operationId: getLevel, summary: Read the level that holds for a subject, responses: *level}
    put: {operationId: setLevel, summary: Set a subject's level, requestBody: *levelBody, responses: *levelSet}

  /:
    get:
      operationId: console
      summary: Open the operator's console, which asks for a key if it needs one
      responses:
        "200": {description: The page., content: {text/html: {}}}
  /healthz:
    get:
      operationId: health
      summary: Tell that the process is alive
      responses:
        "200": {$ref: "#/components/responses/OK"}
  /readyz:
    get:
      operationId: readiness
      summary: Tell whether every role of the process can serve
      description: >-
        A node with the role broker stays ready while Kafka is away for all nodes, since its feeds are still right.
        With `role`, the answer is that of those roles alone, whatever the cause.
      parameters:
        - name: role
          in: query
          description: A role to ask about, or several with commas between them. One that the node does not run gives 503.
          schema: {type: array, items: {type: string}}
      responses:
        "200":
          description: It can.
          content:
            application/json:
              schema:
                type: object
                required: [status]
                properties:
                  status: {type: string, enum: [ok]}
                  awaiting_kafka:
                    type: object
                    description: The roles that can't serve because Kafka is away, each with its reason.
                    additionalProperties: {type: string}
        "400": {$ref: "#/components/responses/Problem"}
        "503": {$ref: "#/components/responses/Problem"}
  /metrics:
    get:
      operationId: metrics
      summary: Read the Prometheus metrics
      responses:
        "200": {description: The metrics., content: {text/plain: {schema: {type: string}}}}
        default: {$ref: "#/components/responses/Problem"}
  /debug/pprof/{profile}:
    get:
      operationId: profile
      summary: Take a profile for go tool pprof
      parameters:
        - {name: profile, in: path, required: true, schema: {type: string, enum: [profile, heap, allocs, goroutine]}}
        - {name: seconds, in: query, schema: {type: integer}}
      responses:
        default: {description: The profile.}
  /openapi.yaml:
    get:
      operationId: openapi
      summary: Read this document
      responses:
        "200": {description: This document., content: {application/yaml: {}}}

components:
  securitySchemes:
    bearer: {type: http, scheme: bearer, description: An API key or a viewer's token.}
    basic: {type: http, scheme: basic, description: "Any user, with an API key as the password."}
  parameters:
    wait:
      {name: wait, in: query, schema: {type: boolean}, description: Answer only once the records are readable.}
    timeout:
      {name: timeout, in: query, schema: {type: string, default: 5m}, description: "How long to wait before a 504, up to 1h."}
    viewer:
      {name: viewer, in: query, schema: {type: string}, description: "The viewer's id, or a Viewer object as JSON."}
    country:
      {name: country, in: query, schema: {$ref: "#/components/schemas/Country"}, description: The viewer's country.}
    limit:
      {name: limit, in: query, schema: {$ref: "#/components/schemas/Limit"}}
    cursor:
      {name: cursor, in: query, schema: {type: string}, description: "The next of the page before. Keep the other parameters as they were."}
    verbs:
      {name: verbs, in: query, explode: false, schema: {type: array, maxItems: 100, items: {type: string}}}
    since:
      {name: since, in: query, schema: {$ref: "#/components/schemas/Time"}, description: Only activities at or after this time.}
    until:
      {name: until, in: query, schema: {$ref: "#/components/schemas/Time"}, description: Only activities before this time.}
    model:
      {name: model, in: query, schema: {type: string}, description: "Without one, the viewer's experiment chooses, or it is newest."}
    filter:
      {name: filter, in: query, schema: {type: string, maxLength: 8192}, description: A condition in CEL.}
    affinity:
      {name: affinity, in: query, schema: {type: string}, description: "The viewer's affinity for each entity, as a JSON object of numbers."}
    explain:
      {name: explain, in: query, schema: {type: boolean}, description: Show each feature's share of a score.}
    window:
      {name: window, in: query, schema: {type: string, default: 1h}, description: "How far back to look, up to 24h."}
    document:
      {name: name, in: path, required: true, schema: {type: string, pattern: "^[A-Za-z0-9][A-Za-z0-9._-]{0,63}$"}}

  responses:
    Done:
      description: It is done.
    OK:
      description: It is.
      content:
        application/json:
          schema: {type: object, required: [status], properties: {status: {type: string, enum: [ok]}}}
    Accepted:
      description: Kafka has the records.
      content: {application/json: {schema: {$ref: "#/components/schemas/Receipt"}}}
    Readable:
      description: The records are readable.
      content: {application/json: {schema: {$ref: "#/components/schemas/Receipt"}}}
    Problem:
      description: The request failed. A 503 is worth sending again, after Retry-After.
      content: {application/problem+json: {schema: {$ref: "#/components/schemas/Problem"}}}

  schemas:
    Name: {type: string, minLength: 1, maxLength: 512}
    Country: {type: string, pattern: "^[A-Za-z]{2}$", description: An ISO 3166-1 alpha-2 code.}
    Limit: {type: integer, minimum: 1, maximum: 200, default: 20}
    Time:
      description: RFC 3339, or a Unix time in seconds, milliseconds, microseconds or nanoseconds.
      oneOf: [{type: string}, {type: number}]
    Activity:
      type: object
      required: [actor]
      description: The pair (actor, id) is its identity. Fields that are not listed here are kept in attrs.
      properties:
        id: {$ref: "#/components/schemas/Name"}
        actor: {$ref: "#/components/schemas/Name"}
        verb: {type: string, default: post, maxLength: 128}
        time: {$ref: "#/components/schemas/Time"}
        object: {type: string, maxLength: 2048}
        about: {type: array, maxItems: 100, items: {$ref: "#/components/schemas/Name"}}
        visibility: {type: string, enum: [public, followers, private], default: public}
        countries: {type: array, maxItems: 250, items: {$ref: "#/components/schemas/Country"}}
        attrs: {type: object}
        deleted: {type: boolean}
    Follow:
      type: object
      required: [follower, entity]
      properties:
        follower: {$ref: "#/components/schemas/Name"}
        entity: {$ref: "#/components/schemas/Name"}
        relation: {type: string, enum: [follow, mute, block], default: follow}
        deleted: {type: boolean}
    Features:
      type: object
      required: [entity, values]
      properties:
        entity: {$ref: "#/components/schemas/Name"}
        id: {$ref: "#/components/schemas/Name"}
        values:
          type: object
          description: Replaces the features that it names. Null removes one.
          maxProperties: 64
          additionalProperties: {type: number, nullable: true}
    Receipt:
      type: object
      required: [accepted]
      additionalProperties: false
      properties:
        accepted: {type: integer}
        id: {type: string, description: The id of a lone activity.}
        ids: &ids {type: array, items: {type: string, nullable: true}, description: "Each activity's id, or null if it was refused."}
    Viewer:
      type: object
      description: Filters, models and experiments can read any other member too.
      properties:
        id: {$ref: "#/components/schemas/Name"}
        country: {$ref: "#/components/schemas/Country"}
    Query:
      type: object
      additionalProperties: false
      properties:
        entities:
          {type: array, maxItems: 100000, items: {$ref: "#/components/schemas/Name"}, description: "Without it, those that the viewer follows."}
        viewer:
          oneOf: [{$ref: "#/components/schemas/Name"}, {$ref: "#/components/schemas/Viewer"}]
        country: {$ref: "#/components/schemas/Country"}
        limit: {$ref: "#/components/schemas/Limit"}
        cursor: {type: string, nullable: true}
        verbs: {type: array, maxItems: 100, items: {type: string}}
        since: {$ref: "#/components/schemas/Time"}
        until: {$ref: "#/components/schemas/Time"}
        filter: {type: string, maxLength: 8192}
        model: {type: string}
        affinity: {type: object, maxProperties: 100000, additionalProperties: {type: number}}
        explain: {type: boolean}
    Item:
      type: object
      required: [id, actor, verb, time, visibility]
      additionalProperties: false
      properties:
        id: {type: string}
        actor: {type: string}
        verb: {type: string}
        time: {type: string, format: date-time}
        object: {type: string}
        about: {type: array, items: {type: string}}
        visibility: {type: string, enum: [public, followers, private]}
        countries: {type: array, items: {type: string}}
        attrs: {type: object}
        features: {type: object, additionalProperties: {type: number}}
        score: {type: number, description: Under any model but newest.}
        also_shared_by: {type: array, maxItems: 20, items: {type: string}, description: The latest other actors with an activity on this object.}
        explain:
          type: object
          required: [bias, features]
          properties:
            bias: {type: number}
            features:
              type: array
              items:
                type: object
                required: [name, value, weight, contribution, share]
                properties:
                  name: {type: string}
                  value: {type: number}
                  weight: {type: number}
                  contribution: {type: number, description: The value times the weight.}
                  share: {type: number, minimum: -1, maximum: 1, description: The contribution as a part of them all.}
    Page:
      type: object
      required: [items, next, partial, model]
      additionalProperties: false
      properties:
        items: {type: array, items: {$ref: "#/components/schemas/Item"}}
        next: {type: string, nullable: true, description: Null only at the end of the feed.}
        partial: {type: boolean}
        model: {type: string}
        experiment: {type: string, description: The experiment that chose the model.}
        arm: {type: string}
        warnings: {type: array, items: {$ref: "#/components/schemas/Warning"}, description: Absent if there are none.}
    Warning:
      type: object
      description: Why an answer may not be what its request meant.
      required: [code, detail]
      additionalProperties: false
      properties:
        code:
          type: string
          description: One of expression_failed, expression_too_costly, ranking_cut_short and index_outdated. Later releases add more.
        field: {type: string, description: The field or the parameter that it is about.}
        detail: {type: string}
    Model:
      type: object
      required: [features]
      additionalProperties: false
      properties:
        name: {type: string}
        description: {type: string}
        window: {type: string, default: 336h}
        candidates: {type: integer, minimum: 1, maximum: 500000, default: 20000}
        scorer: {type: string, enum: [linear, logistic], default: linear}
        bias: {type: number}
        features:
          type: array
          minItems: 1
          maxItems: 100
          items:
            type: object
            required: [name, expr, weight]
            additionalProperties: false
            properties: {name: {type: string}, expr: {type: string}, weight: {type: number}, default: {type: number}}
        dedupe: {type: boolean, default: true}
        diversity:
          type: array
          maxItems: 8
          items:
            type: object
            required: [by, max, within]
            additionalProperties: false
            properties: {by: {type: string}, max: {type: integer}, within: {type: integer}}
        then: {type: string, enum: [newest, end], default: newest}
    Experiment:
      type: object
      required: [arms]
      additionalProperties: false
      properties:
        name: {type: string}
        description: {type: string}
        salt: {type: string, description: It defaults to the name.}
        segment: {type: string, description: A condition on the viewer in CEL.}
        priority: {type: integer}
        arms:
          type: array
          minItems: 1
          maxItems: 50
          items:
            type: object
            required: [model]
            additionalProperties: false
            properties: {name: {type: string}, model: {type: string}, weight: {type: number, minimum: 0, default: 1}}
    Topic: {type: string, minLength: 1, maxLength: 576}
    Heartbeat:
      type: object
      required: [member]
      properties:
        member: {$ref: "#/components/schemas/Name"}
        hidden: {type: boolean, description: "With this it is no heartbeat, but the choice to appear offline or not."}
    Tracking:
      type: object
      required: [flow, key, stage]
      properties:
        flow: {type: string, maxLength: 128}
        key: {$ref: "#/components/schemas/Name"}
        stage: {type: string, enum: [start, end]}
        time: {$ref: "#/components/schemas/Time"}
        recipient: {$ref: "#/components/schemas/Name"}
        dimensions: &dimensions {type: object, maxProperties: 4, additionalProperties: {type: string}}
    Figures:
      type: object
      required: [count, missing, orphans, skewed, repeats, late, loss, p50_ms, p90_ms, p99_ms, max_ms]
      properties:
        count: {type: integer}
        missing: {type: integer}
        orphans: {type: integer}
        skewed: {type: integer}
        repeats: {type: integer}
        late: {type: integer}
        loss: {type: number}
        p50_ms: {type: number}
        p90_ms: {type: number}
        p99_ms: {type: number}
        max_ms: {type: number}
    Report:
      allOf:
        - $ref: "#/components/schemas/Figures"
        - type: object
          required: [flow, series]
          properties:
            flow: {type: string}
            dimensions:
              type: array
              items: {allOf: [{$ref: "#/components/schemas/Figures"}, {type: object, properties: {values: {type: object}}}]}
            series:
              type: array
              items: {allOf: [{$ref: "#/components/schemas/Figures"}, {type: object, properties: {time: {type: string, format: date-time}}}]}
    Flow:
      type: object
      additionalProperties: false
      properties:
        name: {type: string}
        description: {type: string}
        timeout: {type: string, example: 30s}
        ends: {type: string, enum: [one, many], default: many}
        start: &source
          type: object
          required: [topic, key]
          additionalProperties: false
          properties: {topic: {type: string}, key: {type: string}, time: {type: string}, recipient: {type: string}, dimensions: *dimensions}
        end: *source
        objective:
          type: object
          additionalProperties: false
          properties: {percentile: {type: number}, under: {type: string, example: 200ms}, loss: {type: number}}
    Trace:
      type: object
      description: An order to log one viewer's requests on every node.
      required: [viewer, until]
      additionalProperties: false
      properties:
        name: {type: string}
        viewer: {$ref: "#/components/schemas/Name"}
        until: {type: string, format: date-time}
    Ranges: {type: string, example: "0-359,400"}
    Status:
      type: object
      required: [nodes, replicas, unserved, input_lag]
      additionalProperties: false
      properties:
        nodes: {type: array, items: {$ref: "#/components/schemas/Node"}}
        replicas: {type: array, items: {type: integer}, description: "For each partition, how many live nodes serve it."}
        unserved: {$ref: "#/components/schemas/Ranges"}
        input_lag: {type: integer, nullable: true, description: Offsets that the partitioners have yet to read.}
    Node:
      type: object
      required: [name, url, version, roles, started]
      additionalProperties: false
      properties:
        name: {type: string}
        url: {type: string}
        version: {type: string}
        roles: {type: array, items: {type: string}}
        started: {type: string, format: date-time}
        leaving: {type: boolean}
        silent: {type: boolean, description: It has missed five heartbeats.}
        owns: {type: object, additionalProperties: {$ref: "#/components/schemas/Ranges"}, description: Its partitions in each pipeline.}
        live_feeds: {type: boolean}
        counts: {type: object, additionalProperties: {type: integer}}
        inputs: {type: array, items: {type: string}}
        troubles: {type: object, additionalProperties: {type: string}, description: "The errors that it is outlasting, by cause."}
        format:
          type: object
          required: [level, max]
          additionalProperties: false
          properties:
            level: {type: integer, description: "The cluster's format level, as far as this node knows."}
            max: {type: integer, description: The highest level that this node allows.}
            waits_for: {type: array, items: {type: string}, description: The nodes that don't allow the next level.}
        index:
          type: object
          additionalProperties: false
          properties:
            replica_set: {type: string}
            ingest_only: {type: boolean}
            backups: {type: boolean}
            assigned: {$ref: "#/components/schemas/Ranges"}
            following: {$ref: "#/components/schemas/Ranges"}
            serving: {$ref: "#/components/schemas/Ranges"}
            lag: {type: integer}
            lagging: {$ref: "#/components/schemas/Ranges"}
            behind: {type: boolean}
            rejoining: {type: boolean, description: "It is behind, but has nearly caught up, and writes wait for it again."}
            overtaken: {type: boolean, description: "It is behind, and another replica has been up to date meanwhile."}
            stalled: {type: string}
    Problem:
      type: object
      required: [status, title, detail]
      additionalProperties: false
      properties:
        status: {type: integer}
        title: {type: string}
        detail: {type: string}
        field: {type: string, description: The field or parameter that is at fault.}
        accepted: {type: integer, description: How many records of a write were accepted all the same.}
        error_code: {type: integer, description: "On the schema registry's routes, as is message."}
        message: {type: string}
        refused: {type: integer}
        ids: *ids
        errors:
          type: array
          description: The first 10,000 refused records.
          items:
            type: object
            required: [index, line, detail]
            properties:
              index: {type: integer, description: Counted from 0.}
              line: {type: integer, description: Counted from 1.}
              field: {type: string}
              detail: {type: string}
