// The parts of the admin API's answers that the console reads, and the types that its files share.

type Children = import('preact').ComponentChildren
type Json = string | number | boolean | null | undefined | Json[] | JsonObject
type JsonObject = { [name: string]: Json }
type Query = Record<string, string | number | boolean | string[] | undefined>

/** An etag of null says that the object does not exist. */
type Answer<T> = { data: T; warnings: string[]; etag: string | null }
type Page<T> = { items: T[]; next?: string; warnings?: string[] }
type PageQuery = { search: string; after: string; limit: number }
type Live<T> = { data?: T; error?: Error }
type Tone = '' | 'good' | 'warn' | 'bad' | 'accent'
type PageProps = { parts: string[]; query: URLSearchParams }
/** What an action did, followed by any warnings. */
type Outcome = string[]

type Column<T> = { title: string; cell: (row: T) => Children; kind?: 'number' | 'actions' }

type Field = {
  /** The API's name. A dot reaches into a block, as in "mtls.common_name". */
  name: string
  label: string
  kind?: 'lines' | 'list' | 'pairs' | 'duration' | 'checkbox' | 'password'
  choices?: string[]
  placeholder?: string
  hint?: string
  required?: boolean
  /** The API would take 0 for the default, so the form refuses it. */
  positive?: boolean
  /** The fields of one group mean something only together, so a conflict never mixes two people's values. */
  group?: string
  section?: string
}
type Values = Record<string, string | boolean>

type Token = { display_name: string; policy: string; namespace: string; expire_time: string | null; allowed_roles: string[] | null }
type Session = { token: Token; operations: string[] }

type Health = { node_id: string; leader_id: string; has_quorum: boolean; on_share: boolean; sealed: boolean; cluster_feature_level: number; warnings?: string[] }
type Member = { node_id: string; address: string; voter: boolean; stopped: boolean; authd_version: string; feature_level: number; failing_checks: string }
type Counts = { admitted: number; refused: number; shadow_refused: number; blocked_keys: number; slots_in_use: number; queued: number }
type NodeStats = {
  node_id: string; error?: string; time: string; started: string; role: string; ready: boolean; has_quorum: boolean; on_share: boolean
  lag: number; checkpoint_lag: number; in_flight: number; warnings?: string[]; quotas: (Counts & QuotaName)[]
}
type Sample = { at: number; quotas: Map<string, Counts> }

type QuotaType = 'rate-limit' | 'concurrency' | 'lease-count'
type QuotaName = { type: QuotaType; name: string }
type Quota = QuotaName & {
  path: string; user: string; role: string; methods: string[]; when: string; inheritable: boolean; expires_at?: string; delegated_to?: string
  group_by?: string; consistency?: string; stack?: boolean; shadow?: boolean
  rate?: number; interval?: number; period?: string; count?: string; max_concurrent?: number; max_leases?: number; counter?: number
}
type Limit = { rate?: number; burst?: number; max_concurrent?: number; unlimited?: boolean }
type Override = Limit & { key: string; description?: string; expires_at?: string }
type Bucket = {
  key: string; limit: number; used: number; remaining: number; reset: number; blocked: boolean; refused: number
  queued?: number; exhausted?: boolean; retry_after?: number; override?: Limit
}
type Usage = { keys: Bucket[]; tracked_keys: number; blocked_keys: number; truncated: boolean; next?: string }
type CallerQuota = QuotaName & { definition: Quota | null; needs: string[]; buckets: Bucket[] | null }
type CallerQuotas = { quotas: CallerQuota[]; hidden: number }
type ExplainedQuota = QuotaName & { key: string; applies: boolean; reason: string; usage?: Bucket }
type Explanation = { route: string; namespace: string; status: number; refusal: string; rule: string; quotas: ExplainedQuota[] }

type TopRow = { name: string; namespace?: string; requests: number; refused: number; bytes: number; peak: number }
type Top = { rows: TopRow[] | null; requests: number; max_error: number }

type User = {
  name: string; namespace: string; roles: string[]; disabled?: boolean; description?: string; password_hash?: string; passwordless?: boolean
  tokens?: string[]; named_tokens?: { name: string }[]; header_values?: string[]; mtls?: Record<string, string> | null; routes?: Route[]
}
type Namespace = { name: string; description?: string; delegated_to?: string; custom_metadata?: Record<string, string> }
type Lease = { id: string; user: string; name: string; last_four: string; issue_time: string; expire_time: string | null; ttl: number; last_used: string | null; roles: string[] | null }
type Route = {
  name: string; namespace: string; backend: string; url: string; priority: number
  match: JsonObject & { path_prefix?: string; paths?: string[]; hosts?: string[]; methods?: string[] }
  auth: { required?: boolean; methods?: string[]; users?: string[]; roles?: string[] }
}
type Backend = { name: string; balance: string }
type Server = { name: string; state: string; weight: number; backup: boolean; active: number; requests: number; failures: number; last_check: string }
type BackendStatus = { nodes: { node_id: string; error?: string; queued: number; servers: Server[] }[] }

type Change = { action: string; kind: string; name: string; diff?: string }
type Revision = { revision: number; time: string; author: string; node: string; message: string; undoes?: number; object_count: number; objects: Change[]; next?: number }
type Rollback = { revision: number; changes: Change[]; object_count: number }

type Shape = { type?: string; enum?: string[]; items?: Shape; properties?: Record<string, Shape> }
type OpenAPI = { paths: Record<string, { put: { requestBody: { content: Record<string, { schema: Shape }> } } }> }
